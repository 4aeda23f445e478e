# A geometry from an XYZ file, a basis for each element, and a truncated orbital space.
title: Water-He
basis: {O: 6-31g, H: 6-31g, He: cc-pvdz}
fragments:
  - xyz: water.xyz
    active_orbitals: 6
  - geometry: He 0.3 0.5 3.2
