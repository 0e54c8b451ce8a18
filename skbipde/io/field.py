"""The result of reading a file, and how it is put together from loose values or an array."""

from collections.abc import Callable
from itertools import permutations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from skbipde._typing import Array
from skbipde.io.options import SPACE, Options


class Field(NamedTuple):
    """The values of a field, with their positions and times in increasing order.

    Attributes
    ----------
    u : ndarray of shape (n_t, n_x[, n_y[, n_z]])
        The values, time first, with NaN where there is none. A steady field has no time axis, and
        scattered positions take one axis between them.
    x : ndarray, tuple of ndarray, or None
        The positions: (n_x,) in one dimension, a tuple of axes for a grid in more, and (m, n_dims)
        if they are scattered. None for a bare array.
    t : ndarray of shape (n_t,), or None
        The times. Timestamps become seconds since the first. None if the file has none.
    """

    u: Array
    x: Any
    t: Array | None


def distinct(values: Array) -> tuple[Array, Array]:
    """Return the sorted values, less those that repeat to round-off, and the place of each."""
    unique, place = np.unique(values, return_inverse=True)
    blur = 1e-11 * np.ptp(unique) + 2 * np.spacing(np.abs(unique).max())
    new = np.r_[True, np.diff(unique) > blur]
    return unique[new], (np.cumsum(new) - 1)[place]


def from_points(
    u: Array, coordinates: dict[str, Array], options: Options, where: Callable[[int], str]
) -> Field:
    """Arrange values that each have their own coordinates. ``where(i)`` names the i-th."""
    axes = {role: distinct(values) for role, values in coordinates.items()}
    space = [axes[role] for role in SPACE if role in axes]
    space = [each for each in space if len(each[0]) > 1] or space[:1]
    x: Any = space[0][0]
    if len(space) > 1:
        points, place = np.unique([index for _, index in space], axis=1, return_inverse=True)
        x = tuple(line for line, _ in space)
        if 2 * points.shape[1] < prod(map(len, x)):
            x = np.transpose([line[i] for line, i in zip(x, points, strict=True)])
            space = [(x, place.ravel())]
    used = [axes["t"], *space] if "t" in axes else space
    shape = tuple(len(line) for line, _ in used)
    options.allow(8.0 * prod(shape), f"An array of every time and position, {shape},")

    seen = np.flatnonzero(~np.isnan(u))
    flat = np.ravel_multi_index([index for _, index in used], shape)[seen]
    result = np.full(prod(shape), np.nan)
    result[flat] = u[seen]
    if len(clashes := np.flatnonzero(result[flat] != u[seen])):
        first, last = seen[clashes[0]], seen[flat == flat[clashes[0]]][-1]
        at = ", ".join(f"{role} = {values[first]:g}" for role, values in coordinates.items())
        raise ValueError(
            f"There are duplicate, different values at {at}: {u[first]:g} at {where(first)}, and "
            f"{u[last]:g} at {where(last)}. Keep one run in a file, or average the repeats. If "
            "another column tells them apart, name it with the option t or y."
        )
    return Field(result.reshape(shape), x, axes["t"][0] if "t" in axes else None)


def from_array(u: Array, coordinates: dict[str, Array], options: Options) -> Field:
    """Arrange an array that has an axis for each of the `coordinates`, in any order."""
    timed = "t" in coordinates or (options.dt is not None and u.ndim == len(coordinates) + 1)
    roles = ["t"] * timed + [role for role in SPACE if role in coordinates]
    lengths = {role: len(values) for role, values in coordinates.items()}
    if u.ndim == len(roles) - 1 and lengths.get("t") == 1:
        u = u[None]
    orders = [
        "".join(order)
        for order in permutations(roles)
        if len(order) == u.ndim
        and all(lengths.get(role, n) == n for role, n in zip(order, u.shape, strict=True))
    ]
    if not orders or (options.axes and options.axes not in orders):
        stated = f", in the order {options.axes}" if options.axes else ""
        raise ValueError(
            f"u has shape {u.shape}, which does not match the coordinates' lengths {lengths}"
            f"{stated}. Name the right variables with the options u, x and t. If the file has no "
            "times, give the option dt."
        )
    if len(orders) > 1 and not options.axes:
        raise ValueError(
            f"u has shape {u.shape}, and with axes of equal length their order is ambiguous. State "
            f"it with the option axes, as one of {orders}."
        )
    u = u.transpose([(options.axes or orders[0]).index(role) for role in roles])
    lines: list[Array] = []
    for axis, role in enumerate(roles):
        values = coordinates[role] if role in coordinates else options.dt * np.arange(len(u))  # type: ignore[operator]
        line, place = distinct(values)
        if len(line) < len(values):
            raise ValueError(
                f"{role} holds the duplicate value {line[np.bincount(place).argmax()]:g}. Drop or "
                "average the repeats."
            )
        u, lines = u.take(np.argsort(place), axis), [*lines, line]
    space = lines[timed:]
    return Field(u, space[0] if len(space) == 1 else tuple(space), lines[0] if timed else None)


def real(values: Any, name: str) -> Array:
    """Return an array as floats: timestamps as seconds, and complex numbers if they are real."""
    values = np.asarray(values)
    if values.dtype.kind in "mM":
        values = (values - values.min() if values.dtype.kind == "M" else values) / np.timedelta64(
            1, "s"
        )
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{name} holds {values.dtype} data, and not numbers.")
    if values.dtype.kind == "c":
        imaginary = np.nan_to_num(np.abs(values.imag)).max()
        # A Fourier transform leaves an imaginary part of round-off.
        if imaginary > 1e-6 * np.nan_to_num(np.abs(values.real)).max():
            raise ValueError(
                f"{name} is complex, with an imaginary part of up to {imaginary:.3g}. Only a real "
                "field can be inverted. Save the part that you mean."
            )
    if np.isinf(values).any():
        raise ValueError(f"{name} holds an infinite value. Replace it with NaN if it is missing.")
    return values.real.astype(float)


def coordinate(values: Any, name: str) -> Array:
    """Do as `real` does, and refuse a gap."""
    values = real(values, name)
    if np.isnan(values).any() or not values.size:
        raise ValueError(f"{name} has a missing value. Every position and time must be known.")
    return values
