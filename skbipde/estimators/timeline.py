"""Work out where and when the values of a time-dependent sample were measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.checks import is_count, is_number, is_word, require
from skbipde.problem.boundaries import is_periodic
from skbipde.problem.grid import Grid, as_box


@dataclass(frozen=True)
class Timeline:
    """The positions and times of a sample's snapshots."""

    grid: Grid
    sensors: Array | None
    times: Array
    #: How many snapshots apart the two that training compares are.
    shift: int
    #: Whether X arrived with its snapshots side by side in one axis.
    flat: bool


def read_timeline(
    params: dict[str, Any], shape: tuple[int, ...], min_points: int, sensor_cells: tuple[int, ...]
) -> Timeline:
    """Interpret the `shape` of one row of X under an estimator's parameters.

    `sensor_cells` is the default grid with sensors, for each number of dimensions that is allowed.
    """
    box, periodic, p = as_box(params["domain"]), is_periodic(params["boundary"]), params["p"]
    allowed = "one-dimensional, as (x0, x1)" + ", or two-dimensional" * (len(sensor_cells) > 1)
    require(len(box) <= len(sensor_cells), "domain", params["domain"], allowed)
    require(is_word(p, "auto") or is_count(p), "p", p, '"auto" or a positive integer')
    times, sensors, grid = _check_times(params), None, None
    if params["grid_shape"] is not None:
        grid = Grid(box, params["grid_shape"], periodic)
    if params["sensors"] is not None:
        grid = grid or Grid(box, [sensor_cells[len(box) - 1] + (not periodic)] * len(box), periodic)
        sensors = grid.locate(params["sensors"], "sensors")
    space = None if grid is None else grid.shape if sensors is None else (len(sensors),)
    flat = len(shape) == 1
    if sensors is None and len(box) > 1:
        if len(shape) == 3 and space in (None, shape[1:]):
            space, shape = shape[1:], (shape[0], shape[1] * shape[2])
        elif space is None or len(shape) > 2 or shape == space:
            raise ValueError(
                f"Each sample of X has shape {shape}, but the domain is two-dimensional"
                + (f", with grid_shape={space}" if space else "")
                + ". Pass X with shape (n_samples, n_snapshots, n_x, n_y); one run is U[None]."
            )
    n_t, n_x = _unfold(shape, None if times is None else len(times), space and int(np.prod(space)))
    points = grid.shape if grid else space or (n_x,)
    if min(points) < min_points:
        raise ValueError(
            f"The grid is too small: it has {min(points)} point(s), and the scheme "
            f"needs at least {min_points}. Check that X has shape (n_samples, n_snapshots, n_x), "
            "or give the positions of so few measurements as sensors."
        )
    shift = 1 if p == "auto" or n_t <= 2 else int(p)
    if times is None:
        times = params["dt"] * np.arange(n_t) * (1 if p == "auto" or n_t > 2 else p)
    if shift >= n_t > 2:
        raise ValueError(
            f"p={p} compares snapshots {p} apart, but each sample has only {n_t}. Lower p, or "
            "use longer windows."
        )
    stated_start = not is_word(params["initial"], "data")
    if stated_start and times[0] < 0:
        raise ValueError(f"initial states u at t = 0, but times begins earlier, at {times[0]:g}.")
    if n_t < 2 and not (stated_start and times[0] > 0):
        raise ValueError(
            "Each sample has one snapshot, which shows no change in time. Pass X with shape "
            "(n_samples, n_snapshots, n_x), as U[None] for one run, or state initial and times."
        )
    return Timeline(grid or Grid(box, points, periodic), sensors, times, shift, flat)


def _check_times(params: dict[str, Any]) -> Array | None:
    if params["times"] is None:
        require(is_number(params["dt"]) and params["dt"] > 0, "dt", params["dt"], "positive")
        return None
    times = np.asarray(params["times"])
    times = times.ravel() if times.size == max(times.shape, default=1) else times
    valid = (
        times.ndim == 1 and times.size and times.dtype.kind in "iuf" and np.isfinite(times).all()
    )
    require(valid, "times", params["times"], "an array of finite numbers, one for each snapshot")
    times = times.astype(float)
    steps = np.diff(times)
    if (steps <= 0).any():
        i = int(np.argmax(steps <= 0))
        fault, remedy = (
            ("a duplicate", "Average or drop the repeated snapshots")
            if steps[i] == 0
            else ("unsorted", "Sort times, and the snapshots with them")
        )
        raise ValueError(
            f"times must be strictly increasing, but times[{i + 1}] = {times[i + 1]:g} is {fault}: "
            f"it follows {times[i]:g}. {remedy}."
        )
    return times


def _unfold(shape: tuple[int, ...], n_t: int | None, n_x: int | None) -> tuple[int, int]:
    """Return the numbers of snapshots and positions, of which `n_t` and `n_x` are known."""
    layout = (
        "Pass X with shape (n_samples, n_snapshots, n_x); one run of shape (n_t, n_x) is U[None]"
    )
    if len(shape) == 1:
        if shape == (n_x,) and n_t != 1:
            raise ValueError(f"Each row of X holds a single snapshot of {n_x} values. {layout}.")
        count = n_t or (shape[0] // n_x if n_x else 2)
        if not count or shape[0] % count or (n_x and count * n_x != shape[0]):
            raise ValueError(
                f"X has {shape[0]} feature(s), which do not split into {max(count, 2)} snapshots "
                f"of {n_x or 'equally many'} values. {layout}."
            )
        return count, shape[0] // count
    if len(shape) != 2:
        raise ValueError(f"Each sample of X has shape {shape}, with too many axes. {layout}.")
    expected = (n_t or shape[0], n_x or shape[1])
    if shape != expected:
        swapped = shape[::-1] == (n_t or shape[1], n_x or shape[0])
        remedy = "It looks transposed: time must come first" if swapped else layout
        raise ValueError(
            f"Each sample of X has shape {shape}, but times, sensors or grid_shape ask for "
            f"{expected[0]} snapshots of {expected[1]} values. {remedy}."
        )
    return shape[0], shape[1]
