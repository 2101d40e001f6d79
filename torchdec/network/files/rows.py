"""The cells of a text file that holds edges or a matrix."""

import csv
import math
import re
from fractions import Fraction

from torchdec.errors import InputError
from torchdec.text import delimiter_named, tidy

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""

_COMMENT = re.compile(r"^\s*(#|%|//|```|\"?sep=).*|\s#(\s.*)?$")
# What `networkx.write_edgelist` puts after an edge. It is searched, never evaluated.
_ATTRIBUTES = re.compile(r"\{(?:.*?['\"]weight['\"]: *(?:np\.\w+\()?([^,})]+))?.*\}\s*$")


def split_rows(text: str, delimiter: str | None, file: str) -> list[Row]:
    """The lines that are neither empty nor comments, without their empty last cells."""
    lines = {}
    for number, line in enumerate(text.split("\n"), 1):
        line = _ATTRIBUTES.sub(r"\1", _COMMENT.sub("", line))
        if line.strip(" \t,;"):
            lines[number] = line
    if delimiter is None:
        mark = _sniff(list(lines.values())[-50:])
    else:
        mark = delimiter_named("graph.delimiter", delimiter)
    rows = []
    for number, line in lines.items():
        if '"' not in line:
            cells = line.split(None if mark == " " else mark)
        else:
            line = " ".join(line.split()) if mark == " " else line
            try:
                cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"Line {number} of {file}: {error}. Correct it.") from None
        cells = [tidy(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    if not rows:
        raise InputError(f"{file} has no edges or numbers. Check its path.")
    return rows


def _sniff(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "q", line).strip() for line in lines]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in bare) >= len(bare)

    if most(r"^[\d.,eE+-]*\d(\s+[\d.,eE+-]*\d)+$") and not most(r"\t\t"):
        return " "
    return next((mark for mark in "\t;|," if most(rf"[{mark}].")), " ")


def to_number(cell: str) -> float | None:
    """The finite number in a cell such as 0.25, 0,25 or 1/4, or else None."""
    if "_" in cell:
        return None
    cell = cell.replace(",", ".").replace("−", "-")
    try:
        value = float(Fraction(cell) if "/" in cell else cell)
    except (ValueError, ZeroDivisionError, OverflowError):
        return None
    return value if math.isfinite(value) else None


def to_node(cell: str) -> int | str:
    """A node id: an int for 7, 7.0 and the 7.000e+00 of `numpy.savetxt`, or else the text."""
    if re.fullmatch(r"[-+]?[0-9]{1,30}", cell):
        return int(cell)
    if re.fullmatch(r"-?\d{1,15}\.0+|-?\d(\.\d+)?[eE]\+\d\d", cell) and float(cell).is_integer():
        return int(float(cell))
    return cell
