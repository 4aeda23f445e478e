"""`excitons`: the excited states of an aggregate, from the effective Hamiltonians of its small groups.

`run.py` has the whole path. It solves each shape of molecule (`molecules.py`, `screening.py`), lists the groups
(`layout.py`), finds the distinct ones (`congruent.py`, `representatives.py`) and solves those (`groups.py`). From their
sum it takes the roots (`roots.py`, with the warnings of `doubts.py`) and the parameters that people quote
(`parameters.py`). For a crystal, or with vibrations (`vibrations.py`, `displaced.py`), `observed.py` makes the model
that spectra come from. The theory is in the package `xrsolve.excitons`.
"""
