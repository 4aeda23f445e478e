# Beyond FCI: 5e11 determinants. Takes minutes.
title: Water dimer
basis: 6-31g
fragments:
  - geometry: |
      O -1.551007 -0.114520 0
      H -1.934259 0.762503 0
      H -0.599677 0.040712 0
  - geometry: |
      O 1.350625 0.111469 0
      H 1.680398 -0.373741 -0.758561
      H 1.680398 -0.373741 0.758561
