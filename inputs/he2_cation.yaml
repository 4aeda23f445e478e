# Charge resonance: it does not matter which atom is given the charge.
title: He2+
basis: cc-pvdz
fragments:
  - geometry: He 0 0 0
    charge: 1
    multiplicity: 2
  - geometry: He 0 0 2.5
