# Three fragments. Try: --set many_body.method=xr2-ccsd
title: Linear Be3
basis: 6-31g
variables: {R: 4.5}
fragments:
  - geometry: Be 0 0 -R
  - geometry: Be 0 0 0
  - geometry: Be 0 0 R
