"""The solvers: three losses, crossed with three treatments of the martingale."""
