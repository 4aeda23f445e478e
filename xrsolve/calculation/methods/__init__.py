"""The many-body methods: each takes a `Task` to an `Outcome`, and `table.py` lists them.

Read `solving.py` first, which hands one system to the solver, then `direct.py`, which does so with all fragments at
once, and `multiplicities.py`, which repeats that for several spins. `increments.py` and `excitons/` sum over small
groups, for the ground state and for excited states. `magnetism.py` finds spin couplings. `xr2.py` runs the paper's XR2.
"""
