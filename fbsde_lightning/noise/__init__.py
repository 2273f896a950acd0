"""Increments and their compensators, drawn from a given generator."""
