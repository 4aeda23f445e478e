# Excited states.
title: Be2, four roots
basis: 6-31g
fragments:
  - geometry: Be 0 0 0
  - geometry: Be 0 0 4.5
xr:
  roots: 4
