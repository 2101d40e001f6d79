"""What the agents minimize: losses, penalties, sets and constraints, and their named mixtures."""
