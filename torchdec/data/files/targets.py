"""From a target column to y."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdec.data.files.cells import BOOLEANS, Column
from torchdec.data.files.kinds import (
    agreed_values,
    codes_of,
    distinct,
    holds_words,
    merged_values,
    numbers_of,
)
from torchdec.data.files.source import Places
from torchdec.data.table import Schema, Task
from torchdec.errors import InputError
from torchdec.text import listed


def learn_target(
    name: str, column: Column, places: Places, task: Task, categorical: bool = False
) -> tuple[NDArray[np.float64], list[Any] | None]:
    """y and the sorted classes, from a column without gaps."""
    if task == "regression":
        words = set(column.texts()) - {""}
        if holds_words(name, column, places) and not words <= BOOLEANS:
            raise InputError(
                f"The target {name} holds text ({listed(sorted(words), 3)}), and regression needs "
                "numbers. Set data.target, or choose a classification problem."
            )
        return numbers_of(name, column, places), None
    if not categorical:
        holds_words(name, column, places)
        for rows in places.slices():
            numbers = np.unique(column.numbers[rows])
            if len(numbers) > 20 and (numbers != numbers.round())[:-1].any():
                raise InputError(
                    f"The target {name} holds measurements ({listed(numbers, 3)}), not classes. "
                    "Set data.target, or choose a regression problem."
                )
    values = agreed_values(column, places) if categorical else merged_values(name, column, places)
    y = codes_of(column, values).astype(np.float64)
    if set(values) <= BOOLEANS:
        return y, [value == "true" for value in values]
    return y, values


def known_target(column: Column, places: Places, schema: Schema) -> NDArray[np.float64] | None:
    """y as in training, or None if the column has gaps or only placeholders for labels."""
    if column.gaps().any():
        return None
    if schema.classes is None:
        return numbers_of(schema.target, column, places)
    codes = codes_of(column, schema.classes)
    if (codes < 0).all() and len(distinct(column)) == 1:
        return None
    if (codes < 0).any():
        raise InputError(
            f"The label '{column.values()[codes.argmin()]}' at {places.first(codes < 0)} is not "
            f"a class of the model ({listed(schema.classes)}). Correct it, or remove the labels."
        )
    return codes.astype(np.float64)
