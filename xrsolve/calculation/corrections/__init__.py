"""What is added to XR's interaction energy, and what XR is compared with.

`counterpoise.py` and `correction.py` each give an `Addition`. `references.py` solves XR's own Hamiltonian by other
methods. The other files wrap PySCF: `supermolecule.py` its SCF, `correlation.py` its MP2 and coupled cluster, and
`whole_fci.py` its FCI.
"""
