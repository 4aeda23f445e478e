"""XR2: one space of states for each fragment, a Hamiltonian of pair interactions on those, and its FCI and CCSD."""
