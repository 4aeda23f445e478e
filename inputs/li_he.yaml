# An open shell, and unlike fragments.
title: Li-He
basis: 6-31g
fragments:
  - geometry: Li 0 0 0
    multiplicity: 2
  - geometry: He 0 0 3.5
