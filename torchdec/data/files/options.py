"""The settings of a read. Each is the config key `data.<name>`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchdec.errors import InputError, choice, count
from torchdec.text import delimiter_named

FORMATS = ("csv", "xlsx", "parquet", "libsvm", "npz")

Name = str | int
Names = Name | Iterable[Name] | None


@dataclass
class Options:
    """How a file is written. None leaves it to the reader."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    sheet: Name | None = None
    missing_values: Names = None
    zero_based: bool | None = None

    def __post_init__(self) -> None:
        if self.format is not None:
            self.format = "csv" if self.format == "tsv" else self.format
            choice("data.format", self.format, FORMATS)
        if self.delimiter is not None:
            self.delimiter = delimiter_named("data.delimiter", self.delimiter)
        if self.decimal is not None:
            self.decimal = {".": "point", "dot": "point", ",": "comma"}.get(
                str(self.decimal), self.decimal
            )
            choice("data.decimal", self.decimal, ("point", "comma"))
        if not isinstance(self.header, bool | None):
            self.header = count("data.header, unless true or false,", self.header)
        if not isinstance(self.zero_based, bool | None):
            raise InputError(f"data.zero_based must be true or false, not {self.zero_based!r}.")


@dataclass
class Roles:
    """What the user wants of the columns."""

    target: Name | None
    site: Name | None
    drop: list[Name]
    categorical: list[Name]
    missing: str

    def __post_init__(self) -> None:
        choice("data.missing", self.missing, ("error", "drop", "mean"))


def as_list(names: Any) -> list[Any]:
    """A list, from nothing, one item or several."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
