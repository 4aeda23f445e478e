"""One small basis of helium, with two s shells and a d shell, as the text of a basis file in two formats."""

SHELLS = "He S\n 13.6 0.18\n 2.0 0.89\nHe S\n 0.38 1.0\nHe D\n 1.5 1.0\n"  # NWChem's
GAUSSIAN = "He 0\nS 2 1.0\n 1.36D+1 0.18\n 2.0 0.89 ! inner\nS 1 1.0\n 0.38 1.0\nD 1 1.00\n 1.5 1.0\n****\n"
