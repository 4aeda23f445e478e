"""What follows from energies and states."""
