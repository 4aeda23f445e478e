title: The infinite crystal of ethylene
basis: 6-31g*
dynamic_correlation: true
fragments:
  - {structure: ethylene_crystal.cif, periodic: true, active_space: pi}
vibrations: true
many_body: {cutoff: 3.5}
xr: {multiplicity: [1, 3], roots: 3}
