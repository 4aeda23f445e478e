"""Small valid decks and files that tests edit into other spellings or into faults."""

from xrsolve.calculation.plan import Plan

# Tests of messages rely on the line numbers of CLEAN and BLOCK.
CLEAN = """\
title: Å test
basis: 6-31g
variables: {R: 4.5}
fragments:
  - geometry: |
      Li 0 0 0
      H 0.5 0 -1.5
  - geometry: He 0 -R 0
solver:
  method: gradient-free
  filter: 0.000001
  initial_states: {1: 2, 0: 4}
"""
XYZ = "2\nlithium hydride\nLi 0 0 0\nH 0.5 0 -1.5\n"  # the first fragment of CLEAN
WITH_XYZ = CLEAN.replace("geometry: |\n      Li 0 0 0\n      H 0.5 0 -1.5", "xyz: lih.xyz")
BLOCK = (  # a Psi4 molecule block
    "basis: 6-31g\nmolecule: |\n  1 2\n  He 0 0 0\n  --\n  0 1\n  H 0 0 R\n  H 0 1 R\n  R = 5\n  units bohr\n  no_com\n"
)
Z_MATRIX = "basis: sto-3g\nmolecule: |\n  O\n  D 1 r\n  X 1 1 2 90\n  --\n  He 1 3*r 3 90 2 acos(-1/3)\n  r = 0.96\n"
MOVED = """\
basis: sto-3g
variables: {R: 3}
fragments:
  - {geometry: H 0 0 0; H 0 0 R/4, rotate: {axis: [1, R, 0], angle: 10*R, about: 2}}
  - {geometry: He 0 0 0, translate: [0, R, 0]}
"""


def meaning(deck):
    """What a deck asks to be computed, which is equal for two decks that differ only in their spelling."""
    return Plan.of(deck).identity()
