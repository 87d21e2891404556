"""Two instructions that numba lacks, with which a kernel steps through a block's coefficients."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


@intrinsic
def nonzero_mask(typing_context: Any, block: Any) -> Any:
    """Bit k is set if coefficient k of a contiguous block of 64 is not zero."""

    def compare(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), 64)
        data = context.make_array(block)(context, builder, arguments[0]).data
        values = builder.load(builder.bitcast(data, vector.as_pointer()), align=2)
        return builder.bitcast(builder.icmp_signed("!=", values, vector(None)), ir.IntType(64))

    is_block = block.layout == "C" and block.dtype == numba.int16
    return (numba.int64(block), compare) if is_block else None


@intrinsic
def trailing_zeros(typing_context: Any, mask: Any) -> Any:
    def count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return numba.int64(numba.int64), count
