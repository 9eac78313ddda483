"""Linear algebra that knows no solver."""
