"""The shipped equations, each with its reference value."""
