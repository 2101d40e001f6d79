"""Restarted operator splitting: the methods that tune themselves."""
