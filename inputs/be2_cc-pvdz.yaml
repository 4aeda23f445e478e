# d functions.
title: Be2 in cc-pVDZ
basis: cc-pvdz
fragments:
  - geometry: Be 0 0 0
  - geometry: Be 0 0 4.5
