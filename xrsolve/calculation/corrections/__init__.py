"""What PySCF adds to a result or is compared with it: counterpoise, a larger basis, and references."""
