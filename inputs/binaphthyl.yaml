title: 2,2'-Binaphthyl as two naphthalenes, with all 20 π electrons
basis: 6-31g
whole:
  xyz: binaphthyl.xyz
  active_space: {select: pi, optimize: false}
fragments:
  - {atoms: 1-10}
  - {atoms: 11-20}
solver: {filter: 1e-6}
