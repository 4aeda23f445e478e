# The calculation of the paper: covariant gradients, the large screening, and XR[1] on top.
title: Be2 near its minimum
basis: 6-31g
variables: {R: 4.5}
fragments:
  - geometry: Be 0 0 0
  - geometry: Be 0 0 R
xr:
  order: 1
solver:
  method: covariant
screening: large
