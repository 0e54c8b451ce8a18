"""Tell a file's format from its contents, and hand it to the right reader."""

import os
import zipfile
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from skbipde._extras import optional
from skbipde.io import sheets, tables, variables
from skbipde.io.field import Field
from skbipde.io.options import Options

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_field(
    path: str | os.PathLike[str],
    *,
    u: Any = None,
    t: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    axes: str | None = None,
    dt: float | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    max_size: float = 1.0,
) -> Field:
    """Read a field from a text table, a COMSOL export, or an .xlsx, .npy, .npz, .mat or HDF5 file.

    The options are needed only where the file is ambiguous, and the error then names the one to
    give. Units are never converted, and nothing in the file is unpickled or run. Tables and HDF5
    need the ``io`` extra.

    Parameters
    ----------
    path : str or path-like
        The file. Its contents, not its name, tell the format.
    u : str or int, optional
        The variable or column that holds the values. Columns are counted from 0.
    t, x, y, z : str, int or array, optional
        Those that hold the coordinates, or the coordinates themselves if the file lacks them.
    axes : str, optional
        The order of the array's axes, such as "xt", or of a wide table's rows and columns.
    dt : float, optional
        The time between the snapshots of an array that has no times.
    sheet : str or int, optional
        The sheet of a workbook. By default, the only one that holds a field.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    max_size : float, default=1.0
        The size limit in GB: of the file, of its unpacked contents, and of the result.

    Returns
    -------
    Field
        The named tuple ``(u, x, t)``. One sample for an estimator is ``u[None]``.
    """
    given = {"u": u, "t": t, "x": x, "y": y, "z": z}
    given = {k: int(v) if isinstance(v, Integral) else v for k, v in given.items() if v is not None}
    rules = {
        "u must be a name or a column's number": isinstance(given.get("u", 0), str | int),
        'axes must be letters from "txyz", each once': axes is None
        or (isinstance(axes, str) and len(set(axes) & set("txyz")) == len(axes)),
        "dt must be positive": dt is None or (isinstance(dt, Real) and 0 < dt < np.inf),
        'decimal must be "." or ","': decimal in (None, ".", ","),
        "max_size must be a positive number of GB": isinstance(max_size, Real) and max_size > 0,
    }
    if broken := [rule for rule, kept in rules.items() if not kept]:
        raise ValueError(f"The option {broken[0]}.")
    options, path = Options(given, axes, dt, sheet, decimal, dayfirst, 1e9 * max_size), Path(path)
    try:
        return _read(path, options)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name}. {error}") from None
    except (ImportError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Each library has its own ways of failing on a broken file.
        raise ValueError(
            f"Cannot read {path.name}. It seems damaged or cut short ({type(error).__name__}: "
            f"{error}). Save it again."
        ) from error


def _read(path: Path, options: Options) -> Field:
    size = path.stat().st_size
    if not path.is_file() or not size:
        raise ValueError("It is empty." if path.is_file() else "It is not a regular file.")
    options.allow(size, "It")
    with path.open("rb") as file:
        head = file.read(520)
    load = None
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            options.allow(sum(item.file_size for item in archive.infolist()), "Unpacked, it")
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return _from_workbook(path, options)
        if not any(name.endswith(".npy") for name in names):
            raise ValueError("It is an archive, but neither .xlsx nor .npz. Unpack or convert it.")
        load = variables.load_numpy
    elif head.startswith(b"\x93NUMPY"):
        load = variables.load_numpy
    elif _HDF5 in (head[:8], head[512:]):
        load = variables.load_hdf5
    elif _is_matlab(head, path):
        load = variables.load_matlab
    elif head.startswith(_OLD_EXCEL):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    if load:
        return variables.interpret(load(path, options), options)
    optional("pandas", "io")
    return tables.interpret(sheets.read_text(path), options)


def _is_matlab(head: bytes, path: Path) -> bool:
    signed = head[124:128] in (b"\0\1IM", b"\1\0MI")
    return signed or (path.suffix.lower() == ".mat" and b"\0" in head[:4])  # Version 4 is unsigned.


def _from_workbook(path: Path, options: Options) -> Field:
    """Read the only sheet that holds a field. Any other may hold notes, but no table."""
    optional("pandas", "io")
    found, faults = {}, {}
    for name, rows in sheets.read_workbook(path, options).items():
        try:
            found[name] = tables.interpret(rows, options)
        except ValueError as error:
            faults[name] = len(rows), error
    if not found:
        name = max(faults, key=lambda name: faults[name][0])
        raise ValueError(f"In sheet {name!r}: {faults[name][1]}")
    field = next(iter(found.values()))
    # A faulty sheet of some length may well be the one that was meant.
    rivals = [*found, *(name for name, (n, _) in faults.items() if 2 * n > max(40, len(field.u)))]
    if len(rivals) > 1:
        raise ValueError(
            f"The sheets {rivals} each hold a table. Choose one with the option sheet."
        )
    return field
