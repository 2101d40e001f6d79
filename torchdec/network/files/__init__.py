"""Graphs and mixing matrices, read as people save them."""

from torchdec.network.files.graph import read_graph
from torchdec.network.files.matrix import read_matrix

__all__ = ["read_graph", "read_matrix"]
