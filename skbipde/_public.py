"""Mark the classes that import from `skbipde` itself."""

from typing import TypeVar

_T = TypeVar("_T", bound=type)


def public(cls: _T) -> _T:
    """Give a class the package as its module. A pickle records that, and files may move."""
    cls.__module__ = "skbipde"
    return cls
