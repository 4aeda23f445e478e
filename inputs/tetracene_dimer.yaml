title: Singlet fission in a herringbone pair of tetracenes
basis: 6-31g*
dynamic_correlation: true
fragments:
  - xyz: tetracene.xyz
    rotate: {axis: x, angle: 26}
    active_space: &frontier {select: pi, electrons: 6, orbitals: 6, optimize: false}
  - xyz: tetracene.xyz
    rotate: {axis: x, angle: -26}
    translate: [1.3, 3.02, 3.95]
    active_space: *frontier
xr:
  multiplicity: [1, 3]
  roots: 8
  couplings: true
