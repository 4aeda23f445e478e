title: Slipped naphthalene dimer, 20 π electrons in 20 orbitals
basis: 6-31g
fragments:
  - {xyz: naphthalene_a.xyz, active_space: pi}
  - {xyz: naphthalene_b.xyz, active_space: pi}
