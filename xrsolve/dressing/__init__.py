"""Dynamic correlation, folded into the active-space integrals by the driven similarity renormalization group (DSRG).

"Dressing" an operator means adding to it what the excitations out of the active space contribute between states within
that space. Throughout, m and n are inactive orbitals, u to z active ones, and e and f virtual ones. Holes i and j are
inactive or active, and particles a and b active or virtual. All is spin-free, and in atomic units.

Read the files in this order:

    dress.py          the entry point, which joins the others, and the table of methods
    ensemble.py       the states that the dressing is made for (`open_shells.py` has those of a spin system)
    reference.py      the semicanonical orbitals of that ensemble, with their Fock matrix and integrals
    flow.py           the formulas that turn an integral and its energy gap into an amplitude
    amplitudes.py     the first-order amplitudes, handed block by block to any number of consumers
    second_order.py   one consumer: the second-order Hamiltonian, from `classes.py`, in the form of `operator.py`
    intruders.py      another consumer: the search for orbitals that belong in the active space
    single_excitations.py   a third consumer: the amplitudes that a one-electron operator can undo
    moments.py        from those, the dressed dipole
    distant.py        and the screening of transitions that couple to a distant molecule
    third_order.py    the next order, from `commutator.py`, over the orbitals of `natural_virtuals.py`
    memory.py         the estimate of the memory that all this takes

Where to extend it:

- Another order of the dressing is a function like `third_order`, entered in `dress.METHODS` under the name that the
  deck gives as `dynamic_correlation.method`.
- Anything else that is summed over the amplitudes is one more `amplitudes.Consumer` in the list that `dress.dress`
  serves. It shares that pass over the integrals, and its result is one more field of `Dressing`.
"""
