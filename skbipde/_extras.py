"""Import what only an extra installs."""

from importlib import import_module
from typing import Any


def optional(module: str, extra: str) -> Any:
    """Return `module`, or say how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. Install it with: "
            f'pip install "skbipde[{extra}]"'
        ) from error
