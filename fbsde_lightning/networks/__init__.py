"""Networks, their scaling, the martingale with its instruments, and the optimiser."""
