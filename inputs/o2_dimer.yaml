# xrsolve scan inputs/o2_dimer.yaml R=2.8:4.6:0.2
title: O2-O2, side by side
basis: cc-pvdz
variables: {R: 3.3}
fragments:
  - geometry: O 0 0 -0.60375; O 0 0 0.60375
    multiplicity: 3
    active_space: {electrons: 8, orbitals: 6}
  - geometry: O R 0 -0.60375; O R 0 0.60375
    multiplicity: 3
    active_space: {electrons: 8, orbitals: 6}
xr:
  multiplicity: [1, 3, 5]
