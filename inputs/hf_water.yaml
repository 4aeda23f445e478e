# Unlike fragments, and no symmetry at all.
title: HF and water
basis: 6-31g
fragments:
  - geometry: |
      F 0.05 -0.08 0
      H 0.13 0.04 0.91
  - active_orbitals: 10
    geometry: |
      O 0 0 2.80
      H 0.79 0.11 3.33
      H -0.68 0.37 3.38
