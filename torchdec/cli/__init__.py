"""The command line: from a Hydra config to objects, and from results to the terminal."""
