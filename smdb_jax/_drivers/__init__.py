"""The ways to run a method: `minimize`, optax and SciPy. They hold no mathematics."""
