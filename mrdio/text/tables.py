"""Tables of numbers, as people type them and as spreadsheets and spectrometers save them."""

import cmath
import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.text.decoding import read_text

Decimal = Literal["point", "comma"]

_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
)
_PLAIN |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width ASCII.
_CELL_ERROR = r"#(?:N/A|(?:DIV/0|VALUE|REF|NUM)!|NAME\?)"
_COMMENT = re.compile(rf"""^[\s"']*(?!{_CELL_ERROR})(#|%|//|!)+""")
_SPOILT_NUMBER = re.compile(rf"[-+]?inf(inity)?$|{_CELL_ERROR}|.*\d[.,]\d", re.IGNORECASE)
_NO_VALUE = re.compile(rf"[-+]?inf(inity)?|{_CELL_ERROR}", re.IGNORECASE)
_STARTS_LIKE_NUMBER = re.compile(r"""^[\s"'(]*[-+]?[.,]?\d""")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|(?:/|\sin\s|_(?=[mµμu]?s$))\s*(.+))")
_UNIT = (
    r"[mµμu]?s(ec)?|(milli|micro)?seconds?|deg(rees?)?|°|rad|%|k?hz|s/mm\^?[2²]|a\.?u\.?|[mµμu]?v"
)
_UNIT_CELL = re.compile(rf"[(\[].*[)\]]|{_UNIT}|-*", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+(\{mark}\d*)?")
    for mark, group in ((".", ","), (",", "."))
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null"}


@dataclass(frozen=True, eq=False)
class Table:
    values: NDArray  # (row, column), float or complex; NaN for an empty cell.
    names: tuple[str, ...]  # In lower case, without units; empty text where there is no name.
    units: tuple[str, ...]  # From names such as "tau1 (s)"; empty text where there is none.
    lines: tuple[int, ...]  # The line of the file that each row is on, from 1.


def read_table(path: Path, *, decimal: Decimal | None = None, one_column: bool = False) -> Table:
    """Return the numbers in a text file, skipping titles, comments, empty rows and text columns.

    Cells are parted by commas, semicolons, tabs or spaces. `decimal` settles a file in which a
    comma may be a decimal or a thousands mark. `one_column` says that a list is expected, so
    that "1,5" on each line is one number.
    """
    text = re.sub("   +", "  ", read_text(path).translate(_PLAIN))  # Long runs slow the patterns.
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip().strip(" \t,;\"'")
    ]
    body = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    separator = _separator([line for _, line in body], one_column or decimal == "comma")
    rows = _numeric_rows([(number, _split(line, separator)) for number, line in body], path)
    mark = _decimal_mark(rows, decimal, separator, path)
    width = max(len(cells) for _, cells in rows)
    above = [line for number, line in lines if number < rows[0][0]]
    headings = _headings(above, separator, width)
    kept = [column for column in range(width) if _holds_numbers(rows, column, headings[column])]
    if not kept:
        raise _no_numbers(path)
    values = np.array([_parse_row(cells, kept, mark, path, number) for number, cells in rows])
    names, units = zip(*(_name_and_unit(headings[column]) for column in kept), strict=True)
    return Table(values, names, units, tuple(number for number, _ in rows))


def _no_numbers(path: Path) -> InputError:
    return InputError(f"{path} holds no rows of numbers. Check that it is the file you meant.")


def _separator(lines: list[str], comma_may_be_decimal: bool) -> str:
    """Return what parts the cells of the lines that hold numbers; " " for any white space."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    sample = [re.sub(r'"[^"]*"', "x", line.split("#")[0]) for line in numeric[-200:]]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    if mostly(";"):
        return ";"
    if mostly(r",[ \t]"):
        return ","
    if mostly(r"\S *\t+ *\S"):
        return "\t"
    one_number = r"^\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*$"
    if mostly(r"\d,\d\S* +[-+]?\d") or (comma_may_be_decimal and mostly(one_number)):
        return " "
    return "," if mostly(",") else " "


def _split(line: str, separator: str) -> list[str]:
    line = re.sub(rf"\s+(?!{_CELL_ERROR})#.*", "", line)
    if separator == " ":
        cells = line.split() or [""]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # A quote that is never closed, on a very long line.
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    return [cell.strip(" \t\"'") for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_STARTS_LIKE_NUMBER.match(cell)) and any(
        _number(cell, mark) is not None for mark in ".,"
    )


def _numeric_rows(rows: list[tuple[int, list[str]]], path: Path) -> list[tuple[int, list[str]]]:
    """Return the rows from the first to the last that is mostly numbers."""

    def is_numeric(cells: list[str]) -> bool:
        filled = [cell for cell in cells[:50] if cell.lower() not in _MISSING]
        count = sum(map(_is_number, filled))
        return 2 * count > len(filled) or (not filled and any(cells))

    numeric = [index for index, (_, cells) in enumerate(rows) if is_numeric(cells)]
    if not numeric:
        raise _no_numbers(path)
    first, last = numeric[0], numeric[-1]

    def is_data(cells: list[str]) -> bool:
        spoilt = _SPOILT_NUMBER.match(cells[0]) and any(map(_is_number, cells[1:2]))
        return _is_number(cells[0]) or bool(spoilt or _NO_VALUE.fullmatch(" ".join(cells)))

    def is_under_heading(index: int) -> bool:
        """In a list, a number with a word before it, straight under a name with its unit."""
        unit = _name_and_unit(" ".join(rows[index - 1][1]))[1] if index else ""
        return bool(re.fullmatch(_UNIT, unit)) and _is_number(rows[index][1][-1])

    # A mistyped first or last row must be reported, not taken for a title or a footer.
    while first and is_data(rows[first - 1][1]) and len(rows[first - 1][1]) == len(rows[first][1]):
        first -= 1
    if first and len(rows[first][1]) == 1 and is_under_heading(first - 1):
        line, cells = rows[first - 1]
        raise InputError(
            f"{path}, line {line}: {' '.join(cells)[:40]!r} is not a number. Correct it, or start "
            "the line with # to leave it out."
        )
    while last + 1 < len(rows) and is_data(rows[last + 1][1]):
        last += 1
    heading = rows[first - 1][1] if first else None  # Joined files repeat it.
    return [row for row in rows[first : last + 1] if row[1] != heading]


def _decimal_mark(
    rows: list[tuple[int, list[str]]], decimal: Decimal | None, separator: str, path: Path
) -> str:
    if decimal:
        return "." if decimal == "point" else ","
    cells = [(line, cell) for line, row in rows for cell in row if "," in cell and _is_number(cell)]
    if not cells:
        return "."
    if not all(_GROUPED["."].fullmatch(cell) for _, cell in cells):
        return ","
    if any("." in cell for _, row in rows for cell in row):
        return "."
    if separator == ";":  # Spreadsheets take to semicolons because the comma is their decimal mark.
        return ","
    line, cell = cells[0]
    raise InputError(
        f"{path}, line {line}: the comma in {cell!r} may be a decimal or a thousands mark. "
        "Save the file with decimal points and no thousands marks, or name its decimal mark."
    )


def _number(cell: str, mark: str) -> float | complex | None:
    if cell[:1] == "(" and re.fullmatch(r"\([\d.,]+\)", cell):  # A spreadsheet's negative.
        cell = "-" + cell[1:-1]
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    elif ("," if mark == "." else ".") in cell or "_" in cell:
        return None
    text = cell.replace(",", ".").lower().replace("d", "e")
    try:
        return float(text)
    except ValueError:
        pass
    try:
        text = re.sub(r"\s*([-+])\s*", r"\1", text).replace("+-", "-")
        return complex(re.sub(r"(im|i)(?=\)?$)", "j", text))
    except ValueError:
        return None


def _parse_row(
    cells: list[str], kept: list[int], mark: str, path: Path, line: int
) -> list[float | complex]:
    if len(cells) <= kept[-1]:
        raise InputError(
            f"{path}, line {line}: {len(cells)} values where other rows have {kept[-1] + 1}. "
            "Complete or remove the row; the file may have been cut short."
        )
    values = []
    for column in kept:
        cell = cells[column]
        value = math.nan if cell.lower() in _MISSING else _number(cell, mark)
        if value is None or cmath.isinf(value):
            raise InputError(
                f"{path}, line {line}: {cell[:40]!r} is not a number with {mark!r} as its decimal "
                "mark. Correct it, or start the line with # to leave it out."
            )
        values.append(value)
    return values


def _holds_numbers(rows: list[tuple[int, list[str]]], column: int, heading: str) -> bool:
    """Leave out empty margins and named columns of text, but keep a gap inside a matrix."""

    def cells(columns: slice) -> list[str]:
        return [cell for _, row in rows for cell in row[columns]]

    if any(len(row) > column and _is_number(row[column]) for _, row in rows):
        return True
    if heading:
        return False
    return any(cells(slice(column + 1))) and any(cells(slice(column, None)))


def _headings(above: list[str], separator: str, width: int) -> list[str]:
    """Return the names in the nearest line above the numbers that has one for each column."""
    units = [""] * width
    for line in reversed(above[-5:]):
        text = _COMMENT.sub("", line)
        cells = _spaced_names(text, width) if separator == " " else _split(text, separator)
        cells += [""] * (width - len(cells)) if len(cells) > 1 else []
        if len(cells) < width or any(cells[width:]):
            continue
        if all(map(_UNIT_CELL.fullmatch, cells)):
            if any(found := [cell.strip("()[]-") for cell in cells]):  # Else it is a rule.
                units = [f" ({unit})" if unit else "" for unit in found]
            continue
        return [name.removesuffix(unit) + unit for name, unit in zip(cells, units, strict=False)]
    return units[:width]


def _spaced_names(text: str, width: int) -> list[str]:
    """Where spaces part the cells, a name of several words is told from a title by its unit."""
    names = [name.strip("\"' ") for name in re.split(r"\s\s+|(?<=[)\]])\s", text.strip())]
    if len(names) == width and any(re.fullmatch(_UNIT, _name_and_unit(n)[1]) for n in names):
        return names
    return _split(re.sub(r"\s+(?=[(\[])", "", text), " ")


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _NAME_AND_UNIT.fullmatch(heading.strip().lower())
    if not match:
        return heading.strip().lower(), ""
    return match[1], (match[2] or match[3] or match[4] or "").strip()
