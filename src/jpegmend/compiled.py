"""Decorators for the numba kernels."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload, register_jitable
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Array = TypeVar("_Array")

_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(rb"^from jpegmend\.([\w.]+) import", re.MULTILINE)
_REORDERING = {"reassoc", "contract", "nsz", "arcp", "nnan"}

# Casts for kernels, in which numpy's scalars and Python's are the same thing.
signed: Callable[[Any], int] = cast(Any, np.int64)
unsigned: Callable[[Any], int] = cast(Any, np.uint64)  # an index that need not wrap around
single: Callable[[Any], float] = cast(Any, np.float32)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and release the GIL."""
    return _compile(function)


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose floating-point sums may be reordered, so that its loops vectorise."""
    return _compile(function, fastmath=_REORDERING)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that only others call. Without a way in from Python it compiles faster."""
    return _register(function, forceinline=False)


def inner_vector_kernel(function: _Function) -> _Function:
    return _register(function, forceinline=False, fastmath=_REORDERING)


def inline_kernel(function: _Function) -> _Function:
    """A small inner kernel, which LLVM always inlines into its callers."""
    return _register(function, forceinline=True)


def pasted_kernel(function: _Function) -> _Function:
    """An inner kernel that numba pastes into its callers, so that it may return many records."""
    return cast(_Function, numba.njit(inline="always")(function))


def record_type(*fields: tuple[Any, ...]) -> np.dtype[np.void]:
    """For a kernel's state of fixed size. Fields are attributes, in Python as in kernels."""
    return np.dtype((np.record, np.dtype(list(fields), align=True)), align=True)


def new_record(kind: np.dtype[np.void]) -> np.record:
    return np.zeros(1, kind)[0]


def borrowed(array: _Array) -> _Array:
    """In a kernel, a view of a contiguous argument that has no reference count.

    Otherwise every call that is handed the array counts it up and down, atomically, which takes
    longer than reading a block.
    """
    return array


@overload(borrowed, inline="always")
def _borrowed_in_kernel(array: Any) -> Any:
    def view(array: Any) -> Any:
        return numba.carray(_as_pointer(array.ctypes.data), array.shape, array.dtype)

    return view if array.layout == "C" else None


@intrinsic
def _as_pointer(typing_context: Any, address: Any) -> Any:
    def convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), convert


def add_scaled(total: NDArray[np.float32], scale: float, block: NDArray[np.float32]) -> None:
    """Add a multiple of one contiguous row of 64 to another.

    In a kernel this is one vector operation, which takes half the time of a vectorised loop.
    """
    total += scale * block


@overload(add_scaled, inline="always")
def _add_scaled_in_kernel(total: Any, scale: Any, block: Any) -> Any:
    def add(total: Any, scale: Any, block: Any) -> None:
        _add_vectors(total, single(scale), block)

    are_rows = all(row.layout == "C" and row.dtype == numba.float32 for row in (total, block))
    return add if are_rows else None


@intrinsic
def _add_vectors(typing_context: Any, total: Any, scale: Any, block: Any) -> Any:
    def add(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, lane = ir.VectorType(ir.FloatType(), 64), ir.IntType(32)
        target, source = (
            builder.bitcast(
                context.make_array(kind)(context, builder, row).data, vector.as_pointer()
            )
            for kind, row in ((total, arguments[0]), (block, arguments[2]))
        )
        scales = builder.insert_element(vector(None), arguments[1], lane(0))
        scales = builder.shuffle_vector(scales, scales, ir.VectorType(lane, 64)(None))
        product = builder.fmul(scales, builder.load(source, align=4))
        builder.store(builder.fadd(builder.load(target, align=4), product), target, align=4)

    return numba.void(total, scale, block), add


def _register(function: _Function, **options: Any) -> _Function:
    return cast(_Function, register_jitable(error_model="numpy", **options)(function))


def _compile(function: _Function, **options: Any) -> _Function:
    # numba only watches the kernel's own file, and would keep stale code from the files it calls.
    # Under another name, the kernel has another entry in the cache.
    function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename))[:12]
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder anywhere: compile in every process
        return cast(_Function, numba.njit(**options)(function))


@cache
def _source_digest(path: Path) -> str:
    """A digest of a module and of all it imports from this package, directly or not."""
    source = path.read_bytes()
    digest = hashlib.sha256(source + repr(numba.config.BOUNDSCHECK).encode())
    for name in _OWN_IMPORT.findall(source):
        imported = _PACKAGE.joinpath(*name.decode().split(".")).with_suffix(".py")
        if imported.is_file():
            digest.update(_source_digest(imported).encode())
    return digest.hexdigest()
