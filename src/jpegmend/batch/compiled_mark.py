"""A kernel that is compiled last, so that its place in the cache says that the others are there.

It lapses when they do: with a new install, another numba, or another processor.
"""

from jpegmend.compiled import kernel


@kernel
def mark() -> bool:
    return True
