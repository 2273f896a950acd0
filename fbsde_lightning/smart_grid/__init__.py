"""The mean-field game of demand-side management in a smart grid."""
