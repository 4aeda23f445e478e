"""A single fragment, whose roots are its own eigenstates."""

from dataclasses import replace

from xrsolve.fragment.eigenstates import EXACT
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.optimize.problem import Problem, Solution
from xrsolve.optimize.start import PURE
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import lowest_roots

ERROR = EXACT**2 / 0.01  # hartree; the FCI's squared residual, over a small gap


def solve_alone(problem: Problem) -> Solution:
    count, multiplicity = problem.settings.roots, problem.settings.multiplicity
    hamiltonian = replace(problem.hamiltonian, unpaired=multiplicity and multiplicity - 1)
    total, (orbitals,) = hamiltonian.total, hamiltonian.fragment_irreps
    fci = FragmentFCI(0.0, hamiltonian.one_body, hamiltonian.two_body, total)
    vectors = fci.lowest_pure(total, count).dense if multiplicity else fci.lowest(total, count).states
    space = Space.empty(orbitals, total[0] == total[1]).extended([States.of(orbitals, total, vectors)], PURE)
    roots = lowest_roots(model := CompleteModel.of(hamiltonian, [space]), count).first(count)
    return Solution(model, roots, converged=roots.converged, error_estimate=ERROR)
