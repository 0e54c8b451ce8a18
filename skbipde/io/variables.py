"""Files of named arrays: NumPy's, MATLAB's and HDF5."""

import warnings
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from skbipde._extras import optional
from skbipde._typing import Array
from skbipde.io.field import Field, coordinate, from_array, from_points, real
from skbipde.io.options import Options, assign, role_of

_NUMERIC = "biufcmM"


def load_numpy(path: Path, options: Options) -> dict[str, Any]:
    """Return the arrays of a .npy or .npz file. Python objects would need unpickling."""
    with path.open("rb") as file:
        try:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"u": loaded} if isinstance(loaded, np.ndarray) else {}
            for name in [] if arrays else loaded.files:
                arrays[name] = loaded[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise ValueError(
                "It holds Python objects, which only unpickling could read, and that can run "
                "code. Save plain arrays, as with np.savez(path, u=u, x=x, t=t)."
            ) from None
    for name, array in list(arrays.items()):
        if fields := np.asarray(array).dtype.names:
            del arrays[name]
            arrays |= {field: array[field] for field in fields}
    return arrays


def load_matlab(path: Path, options: Options) -> dict[str, Any]:
    """Return the variables of a MAT-file older than version 7.3, and the fields of its structs."""

    def walk(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, value in struct.items():
            if isinstance(value, dict):
                yield from walk(f"{prefix}{name}.", value)
            elif not name.startswith("__"):
                yield prefix + name, value

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        options.allow(sum(8.0 * prod(shape) for _, shape, _ in whosmat(file)), "Unpacked, it")
        return dict(walk("", loadmat(file, simplify_cells=True)))


def load_hdf5(path: Path, options: Options) -> dict[str, Any]:
    """Return the data sets that an HDF5 file, or a MAT-file of version 7.3, itself holds."""
    h5py, found, arrays = optional("h5py", "io"), {}, {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.size and not name.startswith("#"):
            numeric = item.dtype.kind in _NUMERIC or item.dtype.names == ("real", "imag")
            text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if numeric and not (text or item.external or item.is_virtual):
                found[name.replace("/", ".")] = item

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        options.allow(sum(8.0 * prod(item.shape) for item in found.values()), "Unpacked, it")
        for name, item in found.items():
            array = np.asarray(item[()])
            array = array["real"] + 1j * array["imag"] if array.dtype.names else array
            # MATLAB writes its axes in reverse.
            arrays[name] = array.T if "MATLAB_class" in item.attrs else array
    return arrays


def interpret(variables: dict[str, Any], options: Options) -> Field:
    """Pick the field and its coordinates from named arrays."""
    arrays = {name: np.squeeze(value) for name, value in variables.items()}
    arrays = {name: a for name, a in arrays.items() if a.dtype.kind in _NUMERIC and a.size}
    if any(isinstance(wanted, int) for wanted in options.named.values()):
        arrays = _columns(arrays)
    last = [name.rpartition(".")[2] for name in arrays]
    labels = [
        name if last.count(short) > 1 or name in options.named.values() else short
        for name, short in zip(arrays, last, strict=True)
    ]
    values = list(arrays.values())
    listing = ", ".join(f"{name} {a.shape}" for name, a in list(arrays.items())[:12]) or "no array"
    roles = assign(labels, options)
    if "u" not in roles:
        roles = _with_value(roles, labels, values, listing)
    u = real(values[place := roles.pop("u")], labels[place])
    found = {role: coordinate(values[i], labels[i]) for role, i in roles.items()}
    found = {role: a for role, a in found.items() if a.ndim or role == "t"}
    found |= {role: coordinate(a, f"The option {role}") for role, a in options.values.items()}
    if not found.keys() - {"t"}:
        if found or len(arrays) > 1:
            raise ValueError(
                f"No variable names the positions. Name it with the option x. The file holds: "
                f"{listing}."
            )
        return _bare(u, options)

    if all(a.shape == u.shape or not a.ndim for a in found.values()):  # Columns, or meshes.
        flat = {role: np.broadcast_to(a, u.shape).ravel() for role, a in found.items()}
        return from_points(u.ravel(), flat, options, "index {}".format)
    for role, a in found.items():
        if a.ndim > 1:
            raise ValueError(
                f"{role} has shape {a.shape}, which is neither a list of coordinates nor the shape "
                f"of u, {u.shape}. Name the variables with the options u, x and t."
            )
    return from_array(u, {role: np.atleast_1d(a) for role, a in found.items()}, options)


def _with_value(
    roles: dict[str, int], labels: list[str], values: list[Array], listing: str
) -> dict[str, int]:
    """Take as u the only array that is as large as any, and is not a coordinate or its mesh."""
    largest = max((a.size for a in values), default=0)
    big = [i for i, a in enumerate(values) if a.size == largest > 1]
    rest = [i for i in big if i not in roles.values()]
    if len(rest) > 1:
        rest = [i for i in rest if not role_of(labels[i])]
    if not rest:  # A letter may have been taken for a coordinate.
        rest = [i for i in big if labels[i] in ("T", "y", "Y", "z", "Z")]
    if len(rest) != 1:
        raise ValueError(
            f"It is not clear which variable is the field. Name it with the option u. The file "
            f"holds: {listing}."
        )
    return {role: i for role, i in roles.items() if i != rest[0]} | {"u": rest[0]}


def _columns(arrays: dict[str, Array]) -> dict[str, Array]:
    if [a.ndim for a in arrays.values()] != [2]:
        raise ValueError(
            "Column numbers suit only a file of one table. Name the variables instead."
        )
    return {f"column {i}": line for i, line in enumerate(next(iter(arrays.values())).T)}


def _bare(u: Array, options: Options) -> Field:
    """Return an array that has no coordinates, unless it looks like a long table."""
    if u.ndim == 2 and u.shape[1] in (3, 4) and len(u) > 8:
        counts = sorted(len(np.unique(column)) for column in u.T)
        if counts[0] > 1 and 2 * counts[1] <= len(u) and not options.axes:
            raise ValueError(
                f"The array has shape {u.shape} and repeats values in two columns, as a long table "
                "does. Give the columns' numbers with the options t, x and u, or state axes."
            )
    if options.axes:
        if len(options.axes) != u.ndim:
            raise ValueError(f"The option axes is {options.axes!r}, but u has shape {u.shape}.")
        u = u.transpose(np.argsort(list(options.axes)))
    return Field(u, None, None if options.dt is None else options.dt * np.arange(len(u)))
