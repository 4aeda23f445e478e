title: Planar Cu2Cl6(2-)
basis: def2-svp
density_fitting: true
dynamic_correlation: true
whole:
  geometry: |
    Cu  1.72  0    0
    Cu -1.72  0    0
    Cl  0     1.55 0
    Cl  0    -1.55 0
    Cl  3.28  1.63 0
    Cl  3.28 -1.63 0
    Cl -3.28  1.63 0
    Cl -3.28 -1.63 0
  charge: -2
  multiplicity: 3
  active_space: {select: open, optimize: false}
fragments:
  - {atoms: [1]}
  - {atoms: [2]}
xr: {multiplicity: [1, 3]}
