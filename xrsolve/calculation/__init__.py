"""One geometry, from its deck to its result. `point.py` shows the whole path on one page:

plan/           the deck with its basis sets and files loaded; cheap, and enough for `sizes.py` and `memory.py`
preparation/    the orbitals, which make it a prepared plan with a source of Hamiltonians
systems/        that source, which gives the Hamiltonian of any group of fragments ...
steps/          ... after refining it, as the dressing does
methods/        XR on the whole system, or on its groups
corrections/    counterpoise, larger bases, and references
report/         the fields of the result

All of them use `sites.py` for the fragments, `workspace.py` for what a process keeps, `pieces.py` for work that may go
to other processes, and `checkpoints.py` with `keys.py` for work that is saved.
"""
