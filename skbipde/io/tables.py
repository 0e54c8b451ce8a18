"""Read a table as long, with a value to a row, or as wide, with a column for each time or place."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skbipde._typing import Array
from skbipde.io import cells
from skbipde.io.field import Field, coordinate, from_array, from_points
from skbipde.io.header import Label, read_labels, split_table
from skbipde.io.options import SPACE, Options, assign, matches, plain
from skbipde.io.sheets import Row

_COUNTERS = re.compile(r"(?i)index|id|no\.?|nr\.?|row|#|unnamed.*")
_ERRORS = re.compile(
    r"(?i)(.*[_.-])?([yzut]?err(or)?|sigma|σ|std|std?_?dev|sd|sem?|unc(ertainty)?)([_.-].*)?"
    r"|[dδ][yzut]|±.*"
)


@dataclass
class Table:
    """Columns of text under their headings."""

    headings: list[str]
    columns: list[list[str]]
    lines: list[int]
    options: Options

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold any value."""
        return [j for j, column in enumerate(self.columns) if any(map(cells.is_value, column))]

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark."""
        everything = [cell for j in self.numeric for cell in self.columns[j]]
        return self.options.decimal or cells.decimal_mark(everything)

    def read(self, j: int, role: str) -> Array:
        """Convert a column."""

        def where(i: int) -> str:
            return f"line {self.lines[i]}, column {self.headings[j] or j!r},"

        # Where the file mixes its marks, a column may still settle its own.
        column = self.columns[j]
        mark = self.mark or (cells.decimal_mark(column) if "," in "".join(column) else None)
        if role == "t":
            return cells.times(column, mark, where, self.options)
        return cells.numbers(column, mark, where)

    def keyed(self, u: Array, roles: dict[str, int]) -> tuple[Array, dict[str, Array], Array]:
        """Return the rows of `u` that have all their coordinates, those, and the rows' lines."""
        found = {role: self.read(j, role) for role, j in roles.items()}
        keep = np.ones(len(u), bool)
        for role, values in found.items():
            keep &= ~np.isnan(values)
            if (lost := np.isnan(values) & ~np.isnan(u.reshape(len(u), -1)).all(axis=1)).any():
                raise ValueError(
                    f"Line {self.lines[lost.argmax()]} has a value but no {role}. Fill in every "
                    "row's coordinates, and undo any merged cells."
                )
        if np.isnan(u[keep]).all():
            raise ValueError("It holds no value of the field.")
        return u[keep], {role: v[keep] for role, v in found.items()}, np.array(self.lines)[keep]


def interpret(rows: list[Row], options: Options) -> Field:
    """Find the field and its coordinates in the rows of a file."""
    headings, data = split_table(rows, options)
    columns = [
        [row.cells[j] if j < len(row.cells) else "" for row in data] for j in range(len(headings))
    ]
    table = Table(list(headings), columns, [row.line for row in data], options)
    _mend_dates(table)
    labels = read_labels(headings)
    if len(labels) > 1 or any(label.role for label in labels.values()):
        return _wide(table, labels)
    return _by_position(table) if options.values else _long(table)


def _mend_dates(table: Table) -> None:
    """Spell out dates such as 20240131, and join them to a column of times of day."""
    names = [plain(heading).lower() for heading in table.headings]
    if "date" not in names:
        return
    date = names.index("date")
    table.columns[date] = [
        re.sub(r"^([12]\d{3})([01]\d)([0-3]\d)$", r"\1-\2-\3", cell) for cell in table.columns[date]
    ]
    time = names.index("time") if "time" in names else None
    if time is not None and any(":" in cell for cell in table.columns[time]):
        pairs = zip(table.columns[date], table.columns[time], strict=True)
        table.columns[time] = [
            f"{day.removesuffix(' 00:00:00')} {hour}".strip() for day, hour in pairs
        ]
        table.headings[date], table.columns[date] = "", [""] * len(table.lines)


def _others(table: Table, taken: list[int]) -> list[int]:
    """Return the columns of values that have no role, and do not just count the rows."""
    counter = [bool(_COUNTERS.fullmatch(heading)) for heading in table.headings]
    counter[0] |= any(table.headings) and not table.headings[0]
    return [j for j in table.numeric if j not in taken and not counter[j]]


def _long(table: Table) -> Field:
    headings, options = table.headings, table.options
    roles = assign(headings, options)
    if "u" not in roles:
        rest = _others(table, list(roles.values()))
        # With nothing else to be the value, it is the last of x, y and z, or a temperature T.
        spare = [role for role in "zyt" if role in roles and role not in options.given]
        spare = [role for role in spare if role != "t" or plain(headings[roles[role]]) == "T"]
        if len(rest) == 1 and spare and _ERRORS.fullmatch(plain(headings[rest[0]])):
            raise ValueError(
                f"The column {headings[rest[0]]!r} may be the value, or the uncertainty of "
                f"{headings[roles[spare[0]]]!r}. Name the value with the option u."
            )
        if len(rest) == 1 or (spare and not rest):
            roles["u"] = rest[0] if rest else roles.pop(spare[0])
    if "u" not in roles or not roles.keys() & set(SPACE):
        if not any(headings):
            raise ValueError(
                f"Its {len(headings)} columns have no header. For a long table, give their "
                "numbers, counted from 0, with the options t, x and u. For a bare matrix, give "
                "the positions as x, and t or dt."
            )
        raise ValueError(
            f"It is not clear which of the columns {headings[:12]} are the time, the position and "
            "the value. Name them with the options t, x and u. If each column is a sensor, give "
            "their positions as x."
        )
    u, found, lines = table.keyed(table.read(roles.pop("u"), "u"), roles)
    return from_points(u, found, options, lambda i: f"line {lines[i]}")


def _by_position(table: Table) -> Field:
    """Read a wide table or a matrix, whose columns' coordinates the user gives."""
    options = table.options
    found = {
        role: coordinate(v, f"The option {role}").ravel() for role, v in options.values.items()
    }
    named = assign(table.headings, options)
    roles = {role: j for role, j in named.items() if role in ("t", "x")}
    chosen = _others(table, list(roles.values()))
    if not chosen or not {*found, *roles} & set(SPACE):
        raise ValueError("It needs columns of values, and their positions as the option x.")
    u, own, _ = table.keyed(np.transpose([table.read(j, "u") for j in chosen]), roles)
    if len(own) == len(found) == 1:
        options = replace(options, axes="".join([*own, *found]))
    return from_array(u, found | own, options)


def _wide(table: Table, labels: dict[int, Label]) -> Field:
    options, headings = table.options, table.headings
    keys = [j for j in table.numeric if j not in labels]
    labels = _one_quantity(labels, options)
    rest = replace(options, given={r: v for r, v in options.named.items() if r != "u"})
    # A corner such as "t\x" or "time / position" names the rows first.
    names = ["" if j not in keys else re.split(r"\\", h)[0] for j, h in enumerate(headings)]
    roles = {role: j for role, j in assign(names, rest).items() if role != "u"}
    said = {label.role for label in labels.values() if label.role}
    if not roles and len(keys) == 1:
        timed = cells.is_time(next(filter(None, table.columns[keys[0]])))
        down = {"t": "x", "x": "t"}.get(min(said, default=""), "t" if timed else None)
        if not (down := down or (options.axes or "")[:1]):
            raise ValueError(
                "It is a wide table, but it is ambiguous whether its rows are times or positions. "
                'Write t or x in its corner, or set the option axes to "tx" or "xt".'
            )
        roles = {down: keys[0]}
    across = "x" if "t" in roles else "t"
    if not roles or said - {across} or (across == "x" and len(roles) > 1):
        raise ValueError(
            f"It is a wide table, but {[headings[j] for j in keys][:6]} do not give its rows the "
            "times or the positions that its columns lack. Name that column with the option t or x."
        )
    if options.axes and (options.axes[0] == "t") != (across == "x"):
        raise ValueError(f"The option axes is {options.axes!r}, but the header says otherwise.")
    if stray := [headings[j] for j in _others(table, list(roles.values())) if j in keys]:
        raise ValueError(
            f"The heading {stray[0]!r} gives no {across}. Correct it, or drop its column."
        )

    texts = [label.value for label in labels.values()]
    mark = options.decimal or cells.decimal_mark(texts) or table.mark
    places = cells.times(texts, mark, lambda i: f"heading {list(labels)[i] + 1}", options)
    u, found, lines = table.keyed(np.transpose([table.read(j, "u") for j in labels]), roles)
    found = {role: np.repeat(values, len(places)) for role, values in found.items()}
    found[across] = np.tile(places, len(u))
    return from_points(u.ravel(), found, options, lambda i: f"line {lines[i // len(places)]}")


def _one_quantity(labels: dict[int, Label], options: Options) -> dict[int, Label]:
    """Keep the columns of the quantity that is meant, whose coordinates must share a unit."""
    quantities = sorted({label.quantity for label in labels.values()})
    if isinstance(wanted := options.named.get("u"), str):
        labels = {j: label for j, label in labels.items() if matches(label.quantity, wanted)}
    if len({label.quantity for label in labels.values()}) != 1:
        raise ValueError(f"Its columns hold {quantities[:8]}. Name one of those with the option u.")
    if len(units := {label.unit for label in labels.values()} - {""}) > 1:
        raise ValueError(f"Its headings mix the units {sorted(units)}. Use one for all.")
    return labels
