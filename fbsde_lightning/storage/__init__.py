"""Objects to plain data and back, checkpoints, and their migrations."""
