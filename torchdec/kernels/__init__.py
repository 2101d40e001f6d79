"""Compiled CPU loops over agents, each beside its plain torch twin."""
