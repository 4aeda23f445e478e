# xrsolve scan inputs/be2_corrected.yaml R=2,2.15,2.3,2.45,2.6,2.8,3.1,3.5,4,4.7,5.6,7,9
# xrsolve levels be2_corrected.h5
title: Be2 at the complete-basis level
basis: cc-pvtz
variables: {R: 2.45}
fragments:
  - geometry: Be 0 0 0
  - geometry: Be 0 0 R
counterpoise: true
correction:
  method: ccsd(t)
  basis: [cc-pcvtz, cc-pcvqz]
  frozen_core: false
