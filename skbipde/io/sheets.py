"""Split a text file, or the sheets of a workbook, into rows of cells."""

import codecs
import csv
import datetime
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from skbipde._extras import optional
from skbipde.io.cells import is_missing, is_value
from skbipde.io.options import Options

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+\s*[,;])|%|//|!)[#%/!\s]*")
# Between blanks, a unit in brackets, COMSOL's "@ t=0.1" and a time of day belong to what precedes.
_WORD = re.compile(
    r'"[^"]*"|\S+(?:\s*=\s*\S+| [(\[][^)\]]*[)\]]| @ \S+(?: \S+=\S+)*| \d\d?:\d\d\S*(?: [AP]M)?)*'
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    """The cells of a row that is not empty, and its number in the file."""

    line: int
    cells: list[str]
    comment: bool = False
    #: Whether blanks separate the cells, so that an empty one leaves no trace.
    blanks: bool = False


def read_text(path: Path) -> list[Row]:
    """Return the rows of a text file, whatever its encoding, line ends and separator."""
    text = _decode(path.read_bytes()).translate(_INVISIBLE)
    if re.search(r"(?m)^% (Grid|Coordinates)\s*$", text[:100_000]):
        raise ValueError('It is a COMSOL export in sections. Export with the format "Spreadsheet".')
    lines = re.split(r"\r\n|\r|\n", text)
    body = [line for line in lines if line.strip(" \t,;|") and not _COMMENT.match(line)]
    sample = body[len(body) // 3 :: 1 + len(body) // 60]
    separator = max("\t;|, ", key=lambda each: _quality(sample, each))
    rows, waiting = [], ""
    for number, line in enumerate(lines, 1):
        comment = None if waiting else _COMMENT.match(line)
        line, waiting = waiting + line[comment.end() if comment else 0 :], ""
        if not comment and line.count('"') % 2 and re.search(rf'(^|[{separator}])"[^"]*$', line):
            waiting = line + " "  # A quoted cell goes on in the next line.
        elif any(cells := _split(line, separator)):
            # A comment that names the columns need not be separated as they are.
            cells = _split(line, " ") if comment and len(cells) == 1 else cells
            rows.append(Row(number, cells, bool(comment), separator == " "))
    if waiting:
        raise ValueError(f"A quotation mark is never closed, in {waiting!r:.40}. Close it.")
    return rows


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4000]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong one can only garble a name.
        text = raw.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", text.rstrip("\x00")):
        raise ValueError(
            "It is neither text nor a known format: .npy, .npz, .mat, HDF5 or .xlsx. If it is "
            "compressed, unpack it. A pickle is never read, since that can run code."
        )
    return text.rstrip("\x00")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line.partition(" #")[0])]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _quality(lines: list[str], separator: str) -> float:
    """Return the share of the characters that fall in cells with a value, in rows of several."""
    good = total = 0
    for line in lines:
        cells = _split(line[:2000], separator)
        weights = [sum(map(str.isalnum, cell)) for cell in cells]
        total += sum(weights)
        if len(cells) > 1:
            good += sum(
                w for w, c in zip(weights, cells, strict=True) if is_value(c) or is_missing(c)
            )
    return round(good / max(total, 1), 2)


def read_workbook(path: Path, options: Options) -> dict[str, list[Row]]:
    """Return the rows of the chosen sheet or, with no choice, of each. No formula is evaluated."""
    openpyxl, sheets, count = optional("openpyxl", "io"), {}, 0
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        chosen = [s for i, s in enumerate(book.worksheets) if options.sheet in (None, i, s.title)]
        if not chosen:
            raise ValueError(f"It has no sheet {options.sheet!r}, but only {book.sheetnames}.")
        for sheet in chosen:
            sheet.reset_dimensions()  # Some programs state the size wrongly.
            rows = sheets[sheet.title] = list[Row]()
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                options.allow(60 * (count := count + len(values) + 1), "Its table of cells")
                if any(cells := [_as_text(value) for value in values]):
                    comment = _COMMENT.match(cells[0])
                    cells[0] = cells[0][comment.end() if comment else 0 :]
                    rows.append(Row(number, cells, bool(comment)))
    return sheets


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return f"{value:.17e}"  # Which no thousands separator can be mistaken for.
    return "" if value is None else str(value).translate(_INVISIBLE).strip()
