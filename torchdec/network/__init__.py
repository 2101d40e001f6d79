"""Graphs, their weights and schedules, and the only way from one agent to another."""
