"""Saddle-point methods, for constraints that couple the agents."""
