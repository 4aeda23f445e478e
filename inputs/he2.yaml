# Diffuse functions and a very shallow well.
title: He2
basis: aug-cc-pvdz
fragments:
  - geometry: He 0 0 0
  - geometry: He 0 0 3.0
