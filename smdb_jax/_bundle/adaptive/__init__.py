"""The adaptive method, this project's extension of SMDB."""
