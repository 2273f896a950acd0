"""A whole run: its callbacks, its folder, and refinement to a tolerance."""
