"""The DPDA family, for conic constraints that are private to each agent."""
