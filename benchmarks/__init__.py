"""Ratios of speed, each from one run through the public trainer. See docs/benchmarks.md."""
