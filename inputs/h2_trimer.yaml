# Three fragments, solved directly.
title: H2 trimer
basis: 6-31g
fragments:
  - geometry: |
      H 0 0 0
      H 0 0 0.74
  - geometry: |
      H 2.6 0 0.1
      H 2.7 0.2 0.82
  - geometry: |
      H 1.3 2.2 0
      H 1.2 2.4 0.71
