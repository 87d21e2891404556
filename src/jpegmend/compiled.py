"""Decorators for the numba kernels."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(rb"^from jpegmend\.([\w.]+) import", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and release the GIL."""
    return _compile(function)


def inline_kernel(function: _Function) -> _Function:
    """A small helper of other kernels, which LLVM always inlines into them."""
    return _compile(function, forceinline=True)


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose floating-point sums may be reordered, so that its loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp", "nnan"})


def _compile(function: _Function, **options: Any) -> _Function:
    # Kernels never allocate, so they need no reference counts, which would dominate their calls.
    dispatcher = numba.njit(
        nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options
    )(function)
    if not hasattr(dispatcher, "enable_caching"):  # NUMBA_DISABLE_JIT is set
        return function
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # no writable cache folder anywhere: compile in every process
        return cast(_Function, dispatcher)
    # numba only watches the kernel's own file, and would keep stale code from the files it calls.
    dispatcher._cache._cache_file._source_stamp = _source_digest(
        Path(function.__code__.co_filename)
    )
    return cast(_Function, dispatcher)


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
