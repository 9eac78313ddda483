"""The method of multipliers, on the kinks that were read from the program."""
