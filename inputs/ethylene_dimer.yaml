# xrsolve scan inputs/ethylene_dimer.yaml R=3.5:7:0.25
title: Stacked ethylene dimer
basis: cc-pvdz
dynamic_correlation: true
variables: {R: 4.0}
fragments:
  - active_space: pi
    geometry: |
      C  0.67   0     0
      C -0.67   0     0
      H  1.232  0.934 0
      H  1.232 -0.934 0
      H -1.232  0.934 0
      H -1.232 -0.934 0
  - active_space: pi
    geometry: |
      C  0.67   0     R
      C -0.67   0     R
      H  1.232  0.934 R
      H  1.232 -0.934 R
      H -1.232  0.934 R
      H -1.232 -0.934 R
xr:
  multiplicity: 1
  roots: 6
  couplings: true
