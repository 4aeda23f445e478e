# Beyond FCI: 1.6e10 determinants.
title: HF dimer
basis: 6-31g
fragments:
  - geometry: |
      F 0 0 0
      H 0.12 0 0.91
  - geometry: |
      F 0 0 2.75
      H 0.86 0 3.08
