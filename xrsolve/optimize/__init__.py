"""The solvers that choose the states of each fragment."""
