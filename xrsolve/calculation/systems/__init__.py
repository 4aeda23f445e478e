"""Where the Hamiltonian of a group of fragments comes from. Start at `source.py`."""
