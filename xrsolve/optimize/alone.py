"""The two cases that need no search for states: a single fragment, and fragments without active orbitals."""

from dataclasses import replace

import numpy as np

from xrsolve.fragment.eigenstates import EXACT
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.optimize.problem import Problem, Solution
from xrsolve.optimize.start import PURE
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots, lowest_roots

ERROR = EXACT**2 / 0.01  # hartree; the FCI's squared residual norm, over a gap as small as 0.01 Eh


def solve_alone(problem: Problem) -> Solution:
    """The fragment's lowest eigenstates, as a model of one fragment, so that they are described like any solution."""
    count = problem.settings.roots
    multiplicity = problem.settings.multiplicity
    hamiltonian = replace(problem.hamiltonian, unpaired=None if multiplicity is None else multiplicity - 1)
    sector = hamiltonian.total
    (orbital_irreps,) = hamiltonian.fragment_irreps

    fci = FragmentFCI(0.0, hamiltonian.one_body, hamiltonian.two_body, sector)
    ci_vectors = fci.lowest_pure(sector, count).dense if multiplicity else fci.lowest(sector, count).states
    empty = Space.empty(orbital_irreps, sector[0] == sector[1])
    space = empty.extended([States.of(orbital_irreps, sector, ci_vectors)], PURE)

    model = CompleteModel.of(hamiltonian, [space])
    roots = lowest_roots(model, count).first(count)
    return Solution(model, roots, converged=roots.converged, error_estimate=ERROR)


def solve_without_orbitals(problem: Problem) -> Solution:
    """The one state of fragments that have no active orbitals, whose energy is the Hamiltonian's constant."""
    spaces = [
        Space.empty(irreps, True).extended([States.of(irreps, (0, 0), np.ones((1, 1, 1)))], PURE)
        for irreps in problem.hamiltonian.fragment_irreps
    ]
    model = CompleteModel.of(problem.hamiltonian, spaces)
    return Solution(model, Roots(np.zeros(1), np.ones((1, 1)), np.ones((1, 1))), error_estimate=0.0)
