"""Format numbers, and the migrations that keep stored states readable."""
