# Beyond routine FCI: 1.7e8 determinants.
title: Ne2
basis: 6-31g
fragments:
  - geometry: Ne 0 0 0
  - geometry: Ne 0 0 3.1
