"""What a trained solver says: the corrected value, its error, the verdict and predictions."""
