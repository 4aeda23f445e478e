# Four fragments: increments up to three bodies by default.
title: He4
basis: 6-31g
fragments:
  - geometry: He 0 0 0
  - geometry: He 2.2 0 0
  - geometry: He 1.1 1.9 0
  - geometry: He 1.1 0.6 1.8
