"""Benchmarks, run with `python -m smdb_jax.benchmark`. Nothing here is public interface."""
