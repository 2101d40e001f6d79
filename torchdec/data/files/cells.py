"""From the text of cells to numbers, words and gaps."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdec.text import tidy

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "\\n"})
BOOLEANS = frozenset({"false", "true"})
CURRENCIES = "$€£¥₹"


def _written(decimal: str, thousands: str) -> str:
    """The pattern of a number as a spreadsheet shows it. Group 1 has its digits."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}'’ \xa0\u202f]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*(?<!,))?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    sign, space = r"[-+−–(]", r"[ \xa0\u202f]?"
    return (
        rf"(?:{sign}?[{CURRENCIES}]{space}|[{CURRENCIES}]{space}{sign}|{sign})?"
        rf"({digits})(?:{space}[%{CURRENCIES}])?[-)]?"
    )


_POINT, _COMMA = _written(".", ","), _written(",", ".")
_NUMBER = {"point": re.compile(_POINT), "comma": re.compile(_COMMA)}
_NO_THOUSANDS = {
    "point": str.maketrans("", "", ",'’ \xa0\u202f"),
    "comma": str.maketrans(",", ".", ".'’ \xa0\u202f"),
}
# These search cells joined by line breaks: for one that only a decimal point explains, one that
# only a decimal comma explains, and one such as 1,234 that both explain differently.
ONLY_POINT = re.compile(rf"^(?=.*[.,])(?!{_COMMA}$){_POINT}$", re.MULTILINE)
ONLY_COMMA = re.compile(rf"^(?=.*[.,])(?!{_POINT}$){_COMMA}$", re.MULTILINE)
EITHER = re.compile(rf"^(?=.*[.,]\d)(?={_POINT}$){_COMMA}$", re.MULTILINE)


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """Whether `cell` is a number with one decimal mark or the other."""
    return bool(_NUMBER["point"].fullmatch(cell) or _NUMBER["comma"].fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether `cell` is neither a number nor a mark for a missing value."""
    return not is_number(cell) and cell.lower() not in MISSING


def to_number(cell: str, decimal: str) -> float:
    """The finite number that `cell` shows, or else NaN."""
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None or ("(" in cell) != (")" in cell):
        return math.nan
    value = float(match[1].translate(_NO_THOUSANDS[decimal]))
    if len(match[1]) < len(cell):
        marks = cell.replace(match[1], "")
        value *= -1 if any(minus in marks for minus in "-−–(") else 1
        value /= 100 if "%" in marks else 1
    return value if math.isfinite(value) else math.nan


def _word(cell: str, missing: frozenset[str]) -> str:
    word = tidy(cell)
    lower = word.lower()
    return "" if lower in missing else lower if lower in BOOLEANS else word


def plain(number: float) -> int | float:
    """`number` as an int if it is whole, so that 2.0 and 2 are the same label."""
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number


@dataclass
class Column:
    """Cells as `numbers` (NaN where there is none) and `words` (None if there are none at all)."""

    numbers: NDArray[np.float64]
    words: NDArray[np.object_] | None = None

    @classmethod
    def parse(
        cls, cells: NDArray[Any], decimal: str = "point", missing: Iterable[Any] = ()
    ) -> "Column":
        """From numbers or text. `missing` adds to the usual marks for a missing value."""
        marks = {tidy(str(mark)).lower() for mark in missing}
        if cells.dtype.kind in "iuf":
            column = cls(cells.astype(np.float64, copy=False))
        else:
            texts = cells.astype(np.dtypes.StringDType(), copy=False).tolist()
            column = cls._from_texts(texts, decimal, MISSING | marks)
        if marks:
            coded = np.isin(column.numbers, [to_number(mark, "point") for mark in marks])
            column.numbers = np.where(coded, np.nan, column.numbers)
        return column

    @classmethod
    def _from_texts(cls, texts: list[str], decimal: str, missing: frozenset[str]) -> "Column":
        joined = "\0".join(texts)
        # Python would read the code 1_2 as twelve, and the thousands point of 1.234 as decimal.
        if "_" not in joined and (decimal == "point" or "." not in joined):
            bare = joined.replace(",", ".").split("\0") if decimal == "comma" else texts
            with suppress(ValueError):
                usual = ["nan" if text in ("", "NA", "?") else text for text in bare]
                return cls(np.array(usual, dtype=np.float64))
        position: dict[str, int] = {}
        codes = np.array([position.setdefault(text, len(position)) for text in texts])
        numbers = np.array([to_number(text, decimal) for text in position])
        words = [
            _word(text, missing) if is_text else ""
            for text, is_text in zip(position, np.isnan(numbers).tolist(), strict=True)
        ]
        return cls(numbers[codes], np.array(words, dtype=object)[codes] if any(words) else None)

    @classmethod
    def join(cls, parts: list["Column"]) -> "Column":
        """One column from its parts in several files."""
        if len(parts) == 1:
            return parts[0]
        numbers = np.concatenate([part.numbers for part in parts])
        if all(part.words is None for part in parts):
            return cls(numbers)
        return cls(numbers, np.concatenate([part.texts() for part in parts]))

    def __getitem__(self, rows: Any) -> "Column":
        return Column(self.numbers[rows], None if self.words is None else self.words[rows])

    def texts(self) -> NDArray[np.object_]:
        """Each cell's word, or "" where it has none."""
        return np.full(len(self.numbers), "", dtype=object) if self.words is None else self.words

    def gaps(self) -> NDArray[np.bool_]:
        """Which cells are missing."""
        empty = np.isnan(self.numbers)
        return empty if self.words is None else empty & (self.words == "")

    def values(self) -> list[Any]:
        """Each cell's word or number, or None where it is missing."""
        return [
            word or (None if math.isnan(number) else plain(number))
            for word, number in zip(self.texts().tolist(), self.numbers.tolist(), strict=True)
        ]
