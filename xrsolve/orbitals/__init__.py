"""From each fragment's SCF to the orbitals in which XR works.

Orbitals are the columns of a matrix C[basis function, orbital], and S is the overlap of the basis functions. xrsolve's
functions have unit norm, while PySCF's Cartesian ones do not: C over xrsolve's functions is C over PySCF's times
`norms_of(mole)[:, None]`. A `field` is a converged PySCF mean field (RHF or ROHF), whose orbitals are over PySCF's
functions. Energies are in hartree and lengths in bohr.

Read the files in this order.

The orbitals of a system, given those of its fragments:
    valence.py        orthonormal and biorthogonal valence orbitals
    spaces.py         the inactive, active and virtual spaces
    mixing.py         orthonormal valence orbitals that stay near to the isolated fragments'
    relaxation.py     those spaces, relaxed in the field of the other fragments

Symmetry:
    unique.py         the rule that fixes signs and degenerate shells
    congruent.py      orbitals carried to a rotated or reflected copy of a molecule
    invariant.py      spaces with the full symmetry of one fragment
    point_group.py    the Abelian point group of a system
    adapted.py        valence orbitals adapted to that group

The active space of one fragment:
    active.py         the whole procedure, which calls the files below
    mean_field.py     the SCF
    guess.py          its start from the user's Molden file
    selection.py      the orbitals that the deck's `select` takes from the SCF
    targets.py        the atomic orbitals that `pi`, `lone pairs` and labels name
    kinds.py          the kind of an excitation, by those atomic orbitals
    valence_states.py the molecule's low valence states, by a small CIS
    for_states.py     the orbitals that those need, for `select: states`
    outside_states.py the lowest of them that an active space lacks
    ranking.py        orders of merit, by which a selection is cut down
    labels.py         warnings about labels that match no orbitals
    casscf.py         the CASCI and the CASSCF
    casscf_ci.py      their CI
    descent.py        the CASSCF's optimizer
    fitted_casscf.py  the CASSCF's gradient from density-fitted integrals

One molecule that is cut into fragments:
    localized.py      its active orbitals and electrons, dealt to the fragments
"""
