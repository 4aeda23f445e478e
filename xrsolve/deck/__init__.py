"""From the text of a deck to a validated, frozen Deck. Nothing here imports NumPy, Numba or PySCF."""
