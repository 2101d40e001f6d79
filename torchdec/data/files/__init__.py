"""Tables, LIBSVM files and arrays, read as people save them."""

from torchdec.data.files.reading import read_like, read_table
from torchdec.data.files.writing import write_csv

__all__ = ["read_like", "read_table", "write_csv"]
