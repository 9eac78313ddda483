"""What the user passed: the start, the bounds and the traced objective."""
