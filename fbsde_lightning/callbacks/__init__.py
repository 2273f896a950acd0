"""What watches a run: its metrics, its checkpoints and its progress bar."""
