title: Slipped dimer of planar biphenyl, 24 π electrons in 24 orbitals
basis: 6-31g
solver: {filter: 3e-8, tolerance: 1e-6}  # an error estimate below 20 µEh
fragments:
  - {xyz: biphenyl_a.xyz, active_space: pi}
  - {xyz: biphenyl_b.xyz, active_space: pi}
