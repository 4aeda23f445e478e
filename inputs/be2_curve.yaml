# With the defaults. Try: xrsolve scan inputs/be2_curve.yaml R=3.0:8.0:0.1
title: Be2
basis: 6-31g
variables: {R: 4.5}
fragments:
  - geometry: Be 0 0 0
  - geometry: Be 0 0 R
