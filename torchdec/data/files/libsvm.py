"""Parsing LIBSVM files a block at a time, straight into the arrays of a sparse matrix."""

import re
from array import array
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from torchdec.data.files.cells import Column
from torchdec.data.files.options import Options
from torchdec.data.files.source import Places, Source
from torchdec.errors import InputError, require_memory
from torchdec.text import opened_text

_VALUE = r"(?:[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|(?i:[-+]?nan))"
_LINE = re.compile(
    rf"\s*+({_VALUE}(?!\S))?\s*+(?:qid:\S++\s*+)?((?:\d++:{_VALUE}(?:\s++|$))*+)", re.ASCII
)
_BLOCK = 1 << 16
# A feature costs a name and several vectors of the model, however rarely it occurs.
_BYTES_A_FEATURE = 128


def read_libsvm(source: Source, options: Options) -> tuple[csr_array, Column, Places]:
    """The rows of all files, with the files' own indices as columns. An absent label is NaN."""
    rows = _Rows()
    lines = [rows.add_file(path, options) for path in source.files]
    places = Places.of(source, lines)
    indptr = np.zeros(len(places) + 1, dtype=np.int32 if len(rows.data) < 2**31 else np.int64)
    np.cumsum(rows.counts, out=indptr[1:])
    indices = np.frombuffer(rows.indices, dtype=np.int32)
    shape = len(places), int(indices.max(initial=-1)) + 1
    X = csr_array((np.frombuffer(rows.data), indices, indptr), shape=shape)
    X.sort_indices()
    if not X.has_canonical_format:
        owner = np.repeat(np.arange(len(places)), rows.counts)
        twice = owner[1:][(np.diff(X.indices) == 0) & (np.diff(owner) == 0)]
        place = places.first(np.arange(len(places)) == twice[0])
        raise InputError(f"A feature index occurs twice at {place}. Keep one of the values.")
    return X, Column(np.frombuffer(rows.labels)), places


def rebase(X: csr_array, zero_based: bool, width: int, places: Places) -> csr_array:
    """`X` with its first index as column 0, and exactly `width` columns."""
    if not zero_based:
        if (zero := X.indices == 0).any():
            row = np.searchsorted(X.indptr, zero.argmax(), side="right") - 1
            raise InputError(
                f"Feature 0 occurs at {places.first(np.arange(len(places)) == row)}, but indices "
                "were taken to start at 1. Set data.zero_based=true."
            )
        X.indices -= 1
    X = csr_array((X.data, X.indices, X.indptr), shape=(X.shape[0], max(X.shape[1], width)))
    X.resize(X.shape[0], width)
    return X


class _Rows:
    """Arrays that grow in place, so that the entries are never held twice."""

    def __init__(self) -> None:
        self.data, self.labels = array("d"), array("d")
        self.indices, self.counts = array("i"), array("i")

    def add_file(self, path: Path, options: Options) -> NDArray[np.int64]:
        """Append a file's rows, and return their line numbers."""
        lines, done = array("q"), 0
        with opened_text(path, options.encoding, "data") as text:
            while block := text.readlines(_BLOCK):
                pairs = []
                for number, line in enumerate(block, done + 1):
                    content = line.partition("#")[0].lstrip("\ufeff")
                    if not content.strip() or content.startswith("```"):
                        continue
                    if (match := _LINE.fullmatch(content)) is None:
                        raise _malformed(content, number, path)
                    lines.append(number)
                    self.labels.append(float(match[1] or "nan"))
                    self.counts.append(match[2].count(":"))
                    pairs.append(match[2])
                done += len(block)
                self._add_pairs(" ".join(pairs).replace(":", " ").strip(), path)
        if not lines:
            raise InputError(f"{path.name} has no rows of data. Check data.path.")
        return np.frombuffer(lines, dtype=np.int64)

    def _add_pairs(self, text: str, path: Path) -> None:
        indices, values = np.fromstring(text, sep=" ").reshape(-1, 2).T
        if (highest := indices.max(initial=0)) > 1e6:
            what, cure = f"Feature index {highest:,.0f} of {path.name}", "Renumber the features."
            require_memory(_BYTES_A_FEATURE * highest, what, cure)
            if highest >= 2**31 - 1:
                raise InputError(f"{what} is above the limit of 2,147,483,646. {cure}")
        self.indices.frombytes(indices.astype(np.int32).tobytes())
        self.data.frombytes(values.tobytes())


def _malformed(line: str, number: int, path: Path) -> InputError:
    label, *pairs = line.split()
    wrong = [pair for pair in pairs if ":" not in pair or not _LINE.fullmatch(pair)]
    token = wrong[0] if wrong and _LINE.fullmatch(label) else label
    return InputError(
        f"Line {number} of {path.name} has '{token[:40]}', and a LIBSVM line is one numeric label "
        "and then index:value pairs. Correct it, or set data.format."
    )
