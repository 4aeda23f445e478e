title: Biphenyl as two linked rings
basis: 6-31g*
dynamic_correlation: true
whole:
  xyz: biphenyl_a.xyz
  active_space: {select: pi, electrons: 8, orbitals: 8, optimize: false}
fragments:
  - {atoms: 1-6}
  - {atoms: 7-12}
xr: {multiplicity: 1, roots: 5}
