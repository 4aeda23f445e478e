# Molecules, with no symmetry.
title: H2 dimer
basis: cc-pvdz
fragments:
  - geometry: |
      H 0 0 0
      H 0.74 0 0
  - geometry: |
      H 0.3 0.2 3.0
      H 0.4 0.3 3.72
