"""Whether a column holds numbers or categories, agreed between the processes."""

import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdec.data.files.cells import BOOLEANS, Column
from torchdec.data.files.names import override
from torchdec.data.files.source import Places
from torchdec.errors import InputError, require_memory
from torchdec.text import likeness, listed, respellings, tidy

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{{2,4}}|\d\d?:\d\d|(19|20)\d\d-[01]\d$"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+\d\d|{_MONTH} \d\d?,? \d{{4}})",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"((?:USD|EUR|GBP|CHF) ?|[A-Z]*\$ ?)?[-+−]?\d[\d.,' ]*(?:[eE][-+]?\d+)?(\D*\d?)"
)


def holds_words(name: str, column: Column, places: Places) -> bool:
    """Whether a column is text. One that is mostly numbers but not wholly is refused."""
    is_word, is_number = column.texts() != "", ~np.isnan(column.numbers)
    words, numbers = places.source.total(is_word.sum()), places.source.total(is_number.sum())
    if not (words and numbers):
        return bool(words)
    values = agreed_values(column, places) if words > numbers else []
    if 2 * sum(isinstance(value, str) for value in values) > len(values):
        return True
    message = places.source.join([_stray(name, column, places)] if is_word.any() else [])[0]
    raise InputError(
        f"{message} Correct it, mark it as missing with data.missing_values, or read the column "
        f"as text with {override('data.categorical', name)}."
    )


def numbers_of(name: str, column: Column, places: Places) -> NDArray[np.float64]:
    """The finite numbers of a column, with NaN for its gaps, and 0 and 1 for false and true."""
    if (infinite := np.isinf(column.numbers)).any():
        raise InputError(f"Column {name} is infinite at {places.first(infinite)}. Correct it.")
    if column.words is None or not (words := set(column.words) - {""}):
        return column.numbers
    if words <= BOOLEANS and np.isnan(column.numbers).all():
        return np.where(column.words == "", np.nan, column.words == "true")
    raise InputError(f"{_stray(name, column, places)} Correct it.")


def _stray(name: str, column: Column, places: Places) -> str:
    is_word = column.texts() != ""
    word = column.texts()[is_word.argmax()]
    return f"'{word[:40]}' at {places.first(is_word)}, column {name}, is not a number."


def distinct(column: Column) -> list[Any]:
    """The words and numbers in a column, each once."""
    numbers = np.unique(column.numbers[~np.isnan(column.numbers)])
    words = set() if column.words is None else set(column.words) - {""}
    return [*Column(numbers).values(), *words]


def agreed_values(column: Column, places: Places) -> list[Any]:
    """The values of a column over all agents: numbers in order, then words in order."""
    if (huge := np.abs(column.numbers) >= 2**53).any():
        raise InputError(
            f"A label at {places.first(huge)} is too large a number to tell from its neighbours. "
            "Shorten it, or put a letter before it."
        )
    values = set(places.source.join(distinct(column)))
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def merged_values(name: str, column: Column, places: Places) -> list[Any]:
    """`agreed_values`, with only the most frequent of spellings such as Male and male."""
    counts: Counter[str] = Counter()
    for part in places.source.share(Counter(filter(None, column.texts()))):
        counts.update(part)
    if rarer := respellings(counts):
        pairs = (f"{word} as {rarer[word]}" for word in sorted(rarer))
        places.source.notes.append(f"In {name}, read {listed(pairs)} (see data.categorical).")
    return [value for value in agreed_values(column, places) if value not in rarer]


def codes_of(column: Column, values: list[Any]) -> NDArray[np.int64]:
    """Each cell's position in `values`, in any spelling, or -1 if it is missing or not there."""
    # Classes such as True and "1" may come from arrays, and are matched as cells would be.
    as_cells = Column.parse(np.array([tidy(str(value)) for value in values])).values()
    exact = {value: i for spelled in (as_cells, values) for i, value in enumerate(spelled)}
    counts = Counter(map(likeness, as_cells))
    alike = {key: i for i, key in enumerate(map(likeness, as_cells)) if counts[key] == 1}
    codes = {cell: exact.get(cell, alike.get(likeness(cell), -1)) for cell in distinct(column)}
    return np.array([codes.get(cell, -1) for cell in column.values()], dtype=np.int64)


def categories_of(name: str, column: Column, places: Places, asked: bool) -> list[Any] | None:
    """The values to one-hot encode, or None for a column of numbers or booleans.

    Unless the user `asked` for categories, identifiers, dates and quantities are refused.
    """
    source = places.source
    if not asked:
        # Before any word is shared, so that a file's names or ids stay where they are.
        for rows in places.slices():
            words = column[rows].texts()
            if len(words) >= 50 and len(set(words)) == len(words):
                raise _identifier(name, len(words), len(words))
        if not holds_words(name, column, places):
            return None
    require_memory(
        8 * len(places) * (count := len(distinct(column))),
        f"One-hot encoding the {count:,} values of column {name}",
        f"Leave it out with {override('data.drop', name)}.",
    )
    values = agreed_values(column, places) if asked else merged_values(name, column, places)
    if not asked:
        if set(values) <= BOOLEANS:
            return None
        _refuse_non_categories(name, values, source.total(len(places)))
    source.notes.append(f"One-hot encoded {name}: {len(values):,} values ({listed(values)}).")
    return values


def _refuse_non_categories(name: str, values: list[Any], rows: int) -> None:
    words = [value for value in values if isinstance(value, str)]
    if sum(bool(_DATE.match(word)) for word in words) > len(words) / 2:
        raise InputError(f"Column {name} holds dates or times, such as {words[0]}. {_cures(name)}")
    units = Counter(match.groups() for word in words if (match := _QUANTITY.fullmatch(word)))
    if len(words) > 2 and max(units.values(), default=0) > max(2, len(words) / 2):
        raise InputError(
            f"Column {name} holds numbers with a unit or in an unknown style ({listed(words, 2)}). "
            f"Write plain numbers, or set data.decimal. {_cures(name)}"
        )
    if len(values) == rows >= 5 or len(values) > max(20, rows / 2):
        raise _identifier(name, len(values), rows)


def _identifier(name: str, values: int, rows: int) -> InputError:
    size = 8 * values * rows / 1e9
    cost = f", and encoding it would need {size:,.1f} GB" if size >= 0.1 else ""
    return InputError(
        f"Column {name} looks like an identifier: it has {values:,} values in {rows:,} "
        f"rows{cost}. {_cures(name)}"
    )


def _cures(name: str) -> str:
    return (
        f"Leave it out with {override('data.drop', name)}, or one-hot encode it with "
        f"{override('data.categorical', name)}."
    )
