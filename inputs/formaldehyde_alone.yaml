title: Formaldehyde without its water
basis: 6-31g*
dynamic_correlation: true
variables: {F: 1}
fragments:
  - structure: formaldehyde_in_water.xyz
    frame: F
    split: true
    only: CH2O
    active_space: {select: states, singlets: 1, triplets: 0}
xr: {multiplicity: 1, roots: 2}
