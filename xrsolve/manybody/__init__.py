"""Many fragments from their pairs and triples: increments, and the XR2 Hamiltonian with its solvers."""
