# A large fragment beside a small one.
title: HF-He
basis: 6-31g
fragments:
  - geometry: |
      F 0 0 0
      H 0 0 0.92
  - geometry: He 0 0 3.0
