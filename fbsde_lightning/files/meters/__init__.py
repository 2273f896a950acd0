"""Meter files as utilities export them: their columns, units, times and days."""
