"""Refuse a problem that is absurdly large, before anything of that size is built."""

from typing import Any

import numpy as np

from skbipde.estimators.checks import is_word
from skbipde.problem.grid import Grid

# Bytes at the peak of a fit, as measured: for each point of the finest grid that is sure to be
# used, for each entry of a Jacobian or a table, and for each pair of coefficients.
_POINT, _ENTRY, _PAIR = 500, 32, 150


def check_memory(
    params: dict[str, Any], grid: Grid, k: int, values: int, copies: float, experiments: int = 1
) -> None:
    """Estimate the memory for one sample of so many `values`, and `k` coefficients.

    The solver holds `copies` further arrays of its grid's size, for a basis or for snapshots.
    """
    factor = 2 * (1 if is_word(params["oversample"], "auto") else int(params["oversample"]))
    points = np.prod([factor * (n - 1.0) + 1 for n in grid.shape])
    needs = {
        f"a solver of {points:.3g} points. Lower oversample or grid_shape, or thin the data": (
            points * (_POINT * experiments + _ENTRY / 2 * copies)
        ),
        f"{k} coefficients. Use a smaller basis: a smooth field needs far fewer Cosine terms "
        "than Cells": _PAIR * float(k) ** 2,
        f"the derivatives of {values} values in {k} coefficient(s). Thin the data, or use a "
        "smaller basis": _ENTRY * float(values) * (k + 24),
    }
    if (total := sum(needs.values()) / 1e9) > params["max_memory"]:
        raise ValueError(
            f"One sample would need about {total:.3g} GB of memory, but max_memory is "
            f"{params['max_memory']:g} GB. Most of it is for {max(needs, key=needs.__getitem__)}. "
            "If the machine has that much, raise max_memory."
        )


def step_limit(params: dict[str, Any]) -> int | None:
    """Return `max_steps` as the layers take it."""
    return None if is_word(params["max_steps"], "auto") else int(params["max_steps"])
