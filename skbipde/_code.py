"""Pickle values that hold lambdas, or functions defined in a script or a notebook."""

import inspect
import pickle
import sys
from functools import partial
from typing import Any

from joblib import wrap_non_picklable_objects
from sklearn.base import BaseEstimator


def pack(params: dict[str, Any]) -> dict[str, Any]:
    """Keep plain parameters as they are, and store by value those with a lambda in them."""
    by_value = {name: value for name, value in params.items() if _is_local(value)}
    plain = {name: value for name, value in params.items() if name not in by_value}
    if not by_value:
        return {"plain": plain}
    _refuse_under_skops(f"The parameters {list(by_value)} hold a lambda or a local function.")
    code = pickle.dumps(wrap_non_picklable_objects(by_value, keep_wrapper=False))
    return {"plain": plain, "code": code, "python": tuple(sys.version_info[:2])}


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """Undo `pack`."""
    if "code" not in packed:
        return packed["plain"]
    _refuse_under_skops("This file holds pickled code, and was not opened.")
    if tuple(packed["python"]) != sys.version_info[:2]:
        version = ".".join(map(str, packed["python"]))
        raise ValueError(
            f"This object holds a lambda or a local function, whose code only Python {version} "
            "can run. Open it there. To move it, define its functions in an importable module."
        )
    return {**packed["plain"], **pickle.loads(packed["code"])}


def _refuse_under_skops(fault: str) -> None:
    """skops would take pickled code for harmless bytes. Only the stack shows it is the caller."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("skops.io"):
            raise ValueError(
                f"{fault} A skops file must hold no code. Define the functions in an importable "
                "module, or use pickle."
            )
        frame = frame.f_back


def _is_local(value: Any) -> bool:
    """Say whether `value` holds a function or class that another process could not import."""
    if isinstance(value, dict):
        return any(map(_is_local, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_is_local, value))
    if isinstance(value, partial):
        return _is_local([value.func, value.args, value.keywords])
    if isinstance(value, BaseEstimator):
        return _is_local([type(value), vars(value)])
    if not callable(value):
        return False
    if getattr(value, "__module__", None) == "__main__":
        return True
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return True
    return False
