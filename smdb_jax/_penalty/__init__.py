"""Constraints as kinks: an exact penalty, and the weights that it needs."""
