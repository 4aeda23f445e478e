title: A crystallite of ethylene
basis: 6-31g*
dynamic_correlation: true
fragments:
  - {structure: ethylene_crystal.cif, cells: [5, 4, 5], active_space: pi}
many_body: {cutoff: 3.5}
xr: {multiplicity: 1, roots: 6}
