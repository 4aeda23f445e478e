# Strongly correlated fragments.
title: H4 dimer
basis: 6-31g
fragments:
  - geometry: |
      H 0.00 0 0
      H 0.00 1.5 0
      H 1.30 0 0
      H 1.30 1.5 0
  - geometry: |
      H 0.40 0 3.0
      H 0.40 1.5 3.0
      H 1.70 0 3.0
      H 1.70 1.5 3.0
