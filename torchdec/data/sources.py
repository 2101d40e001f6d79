"""Data by name or by path."""

from pathlib import Path
from typing import Any

import numpy as np

from torchdec.data.files import read_table
from torchdec.data.partition import deal
from torchdec.data.shards import Shards
from torchdec.data.table import Schema, Table, Task
from torchdec.errors import InputError

BUNDLED = ("diabetes", "breast_cancer", "digits")


def load(
    source: str | Path,
    agents: int | None = None,
    partition: str = "contiguous",
    *,
    task: Task = "regression",
    concentration: float = 0.3,
    test_fraction: float = 0.0,
    seed: int = 0,
    **reading: Any,
) -> Shards:
    """Read a bundled data set, a file, or a folder with one file an agent, and deal it out.

    Args:
        source: `diabetes`, `breast_cancer`, `digits` (as scikit-learn ships them), or a path.
        partition: as in `split`, or `column` for one agent a value of the column `site`.
        task: `classification` reads the target as labels, which may then be words.
        reading: options of the file reader, such as `target`, `drop`, `missing` and `site`.
    """
    if partition == "column" and not reading.get("site"):
        raise InputError("data.partition=column needs a file's site column. Add data.site=NAME.")
    if isinstance(source, str) and source in BUNDLED:
        if reading:
            raise InputError(
                f"data.{next(iter(reading))} applies to files, not to {source}. Drop it."
            )
        table = _bundled(source)
    else:
        table = read_table(source, task, **reading)
    return deal(table, agents, partition, concentration, test_fraction, seed)


def _bundled(name: str) -> Table:
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{name}")()
    schema = Schema([str(column) for column in bunch.feature_names], "target")
    return Table(np.ascontiguousarray(bunch.data, float), bunch.target.astype(float), schema)
