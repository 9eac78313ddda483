"""Sparse Jacobians, from running a program's own linearization on sparse matrices."""
