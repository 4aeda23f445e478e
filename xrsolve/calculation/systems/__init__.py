"""The Hamiltonian of any group of fragments, wherever its integrals come from.

Read `system.py` for what the solvers take, and `source.py` for how the methods ask for it. `molecules.py` is the source
for separate molecules, with `isolated.py` and `joining.py`. `shared_orbitals.py` is that for a file or one molecule,
and `embedded.py` cuts groups out of those. `symmetry.py` decides how much of a point group the solver may use.
Every molecule's SCF is checkpointed and kept by `saved_scf.py`.
"""
