"""The solvers of the paper: sweeps over screened determinants, and the optimal states."""
