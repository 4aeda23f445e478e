"""The third-order Hamiltonian of one molecule from its definition, in spin orbitals. Shares no code with xrsolve.

An operator is a one- and a two-body tensor, with all creators on the left (see `plain_dressing.applied`). A commutator
is worked out in that order, with its whole three-body tensor, which the ensemble's densities then reduce.
"""

from itertools import permutations

import numpy as np
import scipy.linalg
import scipy.sparse
from plain_dressing import active_hamiltonian, applied, density, multiplets, spin_integrals, without_three_body
from pyscf import gto, scf


def wedged(one):
    """The two-particle density of independent electrons."""
    return np.einsum("pr,qs->pqrs", one, one) - np.einsum("ps,qr->pqrs", one, one)


def connected(first, second):
    """The one-, two- and three-body tensors of the product of two operators, where at least one pair is contracted."""
    (a, big_a), (b, big_b) = first, second
    left, right = np.einsum("px,xqrs->pqrs", a, big_b), np.einsum("pqxs,xr->pqrs", big_a, b)
    two = left - left.swapaxes(0, 1) + right - right.swapaxes(2, 3) + np.tensordot(big_a, big_b) / 2
    return a @ b, two, -np.einsum("pqxs,xtuv->pqtuvs", big_a, big_b, optimize=True) / 4


def commutator(first, second, one_density, two_density):
    """The commutator, less its constant and the three-body part that it has in the ensemble's normal order."""
    one, two, three = (x - y for x, y in zip(connected(first, second), connected(second, first)))
    for _ in range(2):  # antisymmetrize the first three indices, and exchange them with the last three
        three = sum(np.linalg.det(np.eye(3)[[*k]]) * three.transpose(3, 4, 5, *k) for k in permutations(range(3)))
    pairs = np.einsum("pqrstu,ru->pqst", three, one_density)
    singles = np.einsum("pqrstu,qrtu->ps", three, two_density) / 4 - np.einsum("pqst,qt->ps", pairs, one_density)
    return one + singles, two + pairs


def combined(*terms):
    """The sum of operators, each given after its factor."""
    return [sum(factor * operator[rank] for factor, operator in zip(terms[::2], terms[1::2])) for rank in (0, 1)]


def generator(operator, kinds, energies, gamma, flow):
    """T - T^+ for the amplitudes that an operator drives, over semicanonical orbitals of these `kinds`."""

    def weight(gaps):
        return (1 - np.exp(-flow * gaps**2)) / np.where(gaps == 0, 1, gaps)

    one, two = operator
    gaps, exciting, inner = energies - energies[:, None], np.outer(kinds > 0, kinds < 2), np.outer(*[kinds == 1] * 2)
    doubles = two * weight(gaps[:, None, :, None] + gaps[None, :, None, :])
    doubles *= np.einsum("ai,bj->abij", exciting, exciting) & ~np.einsum("ai,bj->abij", inner, inner)
    driving = one + np.einsum("prqs,rs->pq", two, gamma) - np.einsum("axiu,xu->ai", doubles, gaps * gamma)
    singles = (driving * weight(gaps) - np.einsum("axiu,xu->ai", doubles, gamma)) * (exciting & ~inner)
    return singles - singles.T, doubles - doubles.transpose(2, 3, 0, 1)


def third_order_hamiltonian(basis, fragment, flow):
    """The dressed Hamiltonian over all states of the active orbitals, for a fragment as in `dressed_hamiltonian`."""
    space, multiplicity = fragment["active_space"], fragment.get("multiplicity", 1)
    mole = gto.M(atom=fragment["geometry"], basis=basis, spin=multiplicity - 1, verbose=0)
    field, chosen = scf.RHF(mole).run(conv_tol=1e-13, conv_tol_grad=1e-9), np.subtract(space["select"], 1)
    blocks = np.hsplit(field.mo_coeff, [chosen[0], chosen[-1] + 1])
    kinds = np.repeat(range(3), [2 * block.shape[1] for block in blocks])
    active = np.flatnonzero(kinds == 1)

    for _ in range(2):  # the second round has the semicanonical orbitals that the first one finds
        plain = active_hamiltonian(mole, *blocks[:2])
        states = multiplets(plain, field.mo_occ[chosen].sum(), multiplicity)[1][:, : multiplicity * space["average"]]
        ensemble = states @ states.T / states.shape[1]
        gamma = np.diag(1.0 * (kinds == 0))
        gamma[np.ix_(active, active)] = density(ensemble, 1)
        one, two = spin_integrals(mole, np.hstack(blocks))
        fock = one + np.einsum("prqs,rs->pq", two, gamma)
        by_space = [fock[np.ix_(kinds == k, kinds == k)] for k in range(3)]
        used, blocks = blocks, [b @ np.linalg.eigh(f[::2, ::2])[1] for b, f in zip(blocks, by_space)]
    pairs = wedged(gamma)
    pairs[np.ix_(*[active] * 4)] = density(ensemble, 2)

    h0 = scipy.linalg.block_diag(*by_space), 0 * two
    h1 = one - h0[0], two
    a1 = generator(h1, kinds, np.diag(fock), gamma, flow)
    with_h0 = commutator(h0, a1, gamma, pairs)
    half = combined(1, h1, 1 / 2, with_h0)
    a2 = generator(commutator(half, a1, gamma, pairs), kinds, np.diag(fock), gamma, flow)
    inner = commutator(combined(1 / 2, h1, 1 / 6, with_h0), a1, gamma, pairs)
    outer = combined(1, half, 1 / 2, commutator(h0, a2, gamma, pairs), 1, inner)

    filled, size = 4 ** used[0].shape[1], len(ensemble)
    places = np.arange(size) * filled + filled - 1, np.arange(size)
    references = scipy.sparse.csc_array((np.ones(size), places), (4**mole.nao, size))

    def images(operator):
        return sum(applied(tensor, references) for tensor in operator)

    added = (images(outer).T @ images(a1) + images(half).T @ images(a2)).toarray()
    return plain + without_three_body(added + added.T, ensemble)
