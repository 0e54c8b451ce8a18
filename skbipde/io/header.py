"""Find the row that names a table's columns, among titles, comments and units."""

import re
from typing import NamedTuple

from skbipde.io.cells import is_missing, is_time, is_value, readings
from skbipde.io.options import Options, matches, role_of
from skbipde.io.sheets import Row

_NUMBER = r"[-+−]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?"
_UNIT = r"\s*[(\[]?([^\W\d][\w/]*|)[)\]]?"
# "0.5", "0.5 m", "x=0.5", "u (K) @ t=0.5", "u(x = 0.5 m)" and "T at 5 cm"
_LABEL = re.compile(
    rf"(?:(.*?)[\s_@(\[]*(?:([^\W\d_]+)\s*(?:[(\[]\w+[)\]]\s*)?=|@|\bat\b)\s*)?({_NUMBER}){_UNIT}"
)
# "x_0.5" and "t0.5". Without a fraction, they would only number the columns.
_GLUED = re.compile(rf"()([xtXT])[_ ]?({_NUMBER}){_UNIT}")
_LONGEST_PREAMBLE = 1000


class Label(NamedTuple):
    """What the heading of a wide table's column says: a `quantity`, where `role` has a `value`."""

    quantity: str
    role: str | None
    value: str
    unit: str


def read_labels(headings: list[str]) -> dict[int, Label]:
    """Return the headings that hold a position or a time, by column."""
    forms, found = [_LABEL], {}
    if any(_GLUED.fullmatch(text) and re.search("[.,]", text) for text in headings):
        forms.append(_GLUED)
    for i, text in enumerate(headings):
        if is_value(text) and not (_LABEL.fullmatch(text) and not readings(text)):
            found[i] = Label("", "t" if is_time(text) else None, text, "")
        elif len(text) < 200 and (
            match := next(filter(None, (f.fullmatch(text) for f in forms)), None)
        ):
            quantity, name, value, unit = (part or "" for part in match.groups())
            if not name or role_of(name) in ("t", "x"):
                found[i] = Label(quantity, role_of(name), value, unit)
    return found


def split_table(rows: list[Row], options: Options) -> tuple[list[str], list[Row]]:
    """Return the headings, which are all empty if there are none, and the rows of data."""
    body = [row for row in rows if not row.comment]
    sample = [
        row for row in body[:: 1 + len(body) // 100] if sum(map(is_value, row.cells[:50])) > 1
    ]
    if not sample:
        raise ValueError("It holds no table of numbers with two columns or more.")
    sample = sample[len(sample) // 2 :]
    extent = sorted(_extent(row.cells) for row in sample)[len(sample) // 2]
    width = max(len(row.cells) for row in sample)
    numeric = [
        j
        for j in range(min(width, 50))
        if 2 * sum(j < len(row.cells) and is_value(row.cells[j]) for row in sample) > len(sample)
    ]
    best, header = 0, None
    for i, row in enumerate(rows[:_LONGEST_PREAMBLE]):
        cells = row.cells + [""] * (width - len(row.cells))
        values = [is_value(cells[j]) for j in numeric]
        if (
            not row.comment
            and values
            and values[0]
            and all(value or is_missing(cells[j]) for value, j in zip(values, numeric, strict=True))
            and sum(values) > 1
        ):
            break
        # Only an empty heading for an empty column may be left over.
        fits = extent <= _extent(cells) <= (width if row.comment else 2 * width)
        fits |= not row.comment and sum(role_of(cell) is not None for cell in cells) > 1
        if fits and (merit := _merit(row, options)) and merit >= best + (merit == 1):
            best, header = merit, i
    else:
        i = 0
    headings = [] if header is None else rows[header].cells
    data = [row for row in rows[i if header is None else header + 1 :] if not row.comment]
    data = [row for row in data if row.cells != headings]
    # Text alone is a row of units above the data, or a note below them. In between, it is a fault.
    start, stop = (
        next((j for j, row in enumerate(each) if any(map(is_value, row.cells))), 0)
        for each in (data, reversed(data))
    )
    data = data[start : len(data) - stop]
    width = _extent(headings) or max((_extent(row.cells) for row in data), default=0)
    for row in data:
        if any(map(is_value, row.cells[width:])):
            raise ValueError(
                f"Line {row.line} has {_extent(row.cells)} cells, but the header has {width}. If "
                "commas are both the separator and the decimal mark, save with semicolons."
            )
        if len(row.cells) < width and row.blanks:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} of the {width} cells, and between blanks it "
                "is not clear which is missing. Write NaN for a missing value."
            )
    return (headings + [""] * width)[:width], data


def _extent(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _merit(row: Row, options: Options) -> int:
    """Rank a row as a header: 3 if it names a column, 2 for coordinates, 1 for other text."""
    wanted = [name for name in options.named.values() if isinstance(name, str)]
    if any(role_of(cell) or any(matches(cell, name) for name in wanted) for cell in row.cells):
        return 3 if sum(map(is_value, row.cells)) != 1 else 0
    if len(read_labels(row.cells)) > 1:
        return 2
    return int(not row.comment and not any(map(is_value, row.cells)))
