# A molecule block pasted from a Psi4 input.
title: LiH-He
basis: 6-31g
molecule: |
  0 1
  Li 0.0 0.0 0.0
  H  0.0 0.0 3.0
  --
  0 1
  He 1.0 0.5 -5.0
  units bohr
references: [fci, ccsd(t)]
