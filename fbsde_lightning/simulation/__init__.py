"""Batches of noise, the forward roll-out, and the pilot."""
