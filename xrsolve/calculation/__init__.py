"""One geometry, from its deck to its result. `point.py` shows the whole path on one page:

plan/           the deck with its basis sets and files loaded; cheap, and enough to estimate `sizes`
preparation/    the orbitals, which make it a prepared plan with a source of Hamiltonians
systems/        that source, which gives the Hamiltonian of any group of fragments ...
steps/          ... after refining it, as the dressing does
methods/        XR on the whole system, or on its groups
corrections/    counterpoise, larger bases, and references
report/         the fields of the result
"""
