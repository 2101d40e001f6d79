"""Methods that mix the iterates themselves."""
