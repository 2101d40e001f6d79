"""Writing CSV files that are safe to open in a spreadsheet."""

import re
from collections.abc import Iterable, Mapping
from itertools import chain
from os import PathLike
from typing import IO, Any

from torchdec.errors import InputError


def write_csv(
    destination: str | PathLike[str] | IO[str], columns: Mapping[str, Iterable[Any]]
) -> None:
    """Write columns of one length to a text stream, or to a file as UTF-8.

    Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading
    apostrophe.
    """
    if isinstance(destination, str | PathLike):
        try:
            with open(destination, "w", encoding="utf-8", newline="") as stream:
                write_csv(stream, columns)
        except OSError as error:
            raise InputError(
                f"Cannot write {destination}: {error.strerror}. Choose another path."
            ) from None
        return
    values = [
        column.tolist() if hasattr(column, "tolist") else column for column in columns.values()
    ]
    for row in chain([tuple(columns)], zip(*values, strict=True)):
        destination.write((",".join(map(_cell, row)) or '""') + "\n")


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    if re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", value):
        value = "'" + value
    # Semicolons and tabs are quoted too: some spreadsheets split on them, starting a new cell.
    return '"' + value.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', value) else value
