"""Fenchel dual gradient methods."""
