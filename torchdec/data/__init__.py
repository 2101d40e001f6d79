"""Rows of data: read, generated, and dealt out to agents."""
