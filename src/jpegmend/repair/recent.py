"""A cache for a method that lets its object go."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar
from weakref import WeakMethod

_Result = TypeVar("_Result")


def remembering(count: int, method: Callable[..., _Result]) -> Callable[..., _Result]:
    """With its most recent results.

    A cache of the bound method would make a cycle, and Python collects those by the number of
    objects, not by their size: a loop over photos would keep gigabytes.
    """
    weak = WeakMethod(method)

    def call(*arguments: object) -> _Result:
        bound = weak()
        assert bound is not None
        return bound(*arguments)

    return lru_cache(count)(call)
