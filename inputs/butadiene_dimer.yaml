title: Butadiene dimer
basis: 6-31g*
dynamic_correlation: true
fragments:
  - {xyz: butadiene_a.xyz, active_space: auto}
  - {xyz: butadiene_b.xyz, active_space: auto}
xr:
  multiplicity: 1
  roots: 8
