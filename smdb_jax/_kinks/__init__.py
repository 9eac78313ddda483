"""Kinks read from the traced program, and the method of multipliers on them."""
