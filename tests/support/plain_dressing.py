"""The dressed Hamiltonian from its definition: spin orbitals, ladder matrices and PySCF. Shares no code with xrsolve.

Spin orbital 2 p + s is orbital p with spin s, and bit k of a state's number says whether spin orbital k is filled.
"""

from functools import cache, reduce
from itertools import combinations, permutations

import numpy as np
import scipy.linalg
import scipy.sparse
from pyscf import gto, scf


@cache
def annihilators(count):
    """The sparse matrix of each spin orbital's annihilator, over all 2^count states."""
    states = np.arange(2**count)
    filled = [states[states >> k & 1 == 1] for k in range(count)]
    return [
        scipy.sparse.csc_array(((-1.0) ** np.bitwise_count(on % 2**k), (on - 2**k, on)), (2**count,) * 2)
        for k, on in enumerate(filled)
    ]


def removed(count, orbitals, states):
    """The string ... a_q a_p applied to the columns of `states`, for the `orbitals` p, q, ..."""
    return reduce(lambda block, k: annihilators(count)[k] @ block, orbitals, states)


def applied(tensor, states):
    """Sum tensor[p, q, .., r, s, ..] c_p c_q .. a_s a_r over p < q < .. and r < s < .., times the `states`."""
    count, rank, total = len(tensor), tensor.ndim // 2, 0 * states
    strings = list(combinations(range(count), rank))
    emptied = {string: removed(count, string, states) for string in strings}
    for string in strings:
        part = sum((tensor[string + other] * emptied[other] for other in strings if tensor[string + other]), 0 * states)
        total = total + reduce(lambda block, k: annihilators(count)[k].T @ block, reversed(string), part)
    return total


def matrix_of(*tensors):
    """The dense matrix, over all states, of the sum of these tensors' operators; see `applied`."""
    unit = scipy.sparse.eye_array(2 ** len(tensors[0]), format="csc")
    return sum(applied(tensor, unit) for tensor in tensors).toarray()


def antisymmetric(count, rank, element):
    """The tensor that has element(created, removed) for ascending strings."""
    strings = list(combinations(range(count), rank))
    spread = np.zeros((count,) * rank + (len(strings),))
    for k, string in enumerate(strings):
        for order in permutations(range(rank)):
            spread[(*np.take(string, order), k)] = np.linalg.det(np.eye(rank)[list(order)])
    return np.tensordot(spread @ np.array([[element(a, b) for b in strings] for a in strings]), spread, (-1, -1))


def density(ensemble, rank):
    """The reduced density of so many particles, from the `ensemble`'s density matrix over all states."""
    count = len(ensemble).bit_length() - 1
    emptied = cache(lambda string: removed(count, string, scipy.sparse.eye_array(2**count, format="csc")))
    return antisymmetric(count, rank, lambda a, b: (emptied(a).T @ emptied(b)).multiply(ensemble).sum())


def spin_integrals(mole, orbitals):
    """The integrals h[p, q] and <pq||rs> over spin orbitals."""
    spread = np.repeat(orbitals, 2, axis=1)
    same = np.tile(np.eye(2), (orbitals.shape[1],) * 2)
    plain = np.einsum("ijkl,ip,jr,kq,ls->pqrs", mole.intor("int2e"), *[spread] * 4, optimize=True)
    plain = plain * same[:, None, :, None] * same[None, :, None, :]
    return spread.T @ scf.hf.get_hcore(mole) @ spread * same, plain - plain.transpose(0, 1, 3, 2)


def active_hamiltonian(mole, inactive, active):
    """The plain Hamiltonian over all states of the `active` orbitals, with the `inactive` ones full."""
    one, two = spin_integrals(mole, np.hstack([inactive, active]))
    c, a = slice(2 * inactive.shape[1]), slice(2 * inactive.shape[1], None)
    fock = one + np.einsum("pmqm->pq", two[:, c, :, c])
    matrix = matrix_of(fock[a, a], two[a, a, a, a])
    return matrix + (mole.energy_nuc() + np.trace((one + fock)[c, c]) / 2) * np.eye(len(matrix))


def multiplets(hamiltonian, electrons, multiplicity):
    """The energies and states that have so many electrons and this multiplicity, with all their projections."""
    ladders = annihilators(len(hamiltonian).bit_length() - 1)
    raising = sum(up.T @ down for up, down in zip(ladders[::2], ladders[1::2]))
    projection = sum((-1) ** k * ladder.T @ ladder for k, ladder in enumerate(ladders)) / 2
    square = (raising.T @ raising + projection @ projection + projection).toarray()
    sector = np.eye(len(square))[:, np.bitwise_count(np.arange(len(square))) == electrons]
    values, vectors = np.linalg.eigh(sector.T @ square @ sector)
    span = sector @ vectors[:, np.isclose(values, (multiplicity**2 - 1) / 4)]
    energies, mixing = np.linalg.eigh(span.T @ hamiltonian @ span)
    return energies, span @ mixing


def couplings_and_amplitudes(mole, blocks, gamma, flow):
    """The couplings and the amplitudes, each as a one- and a two-body tensor in the ordinary order of operators.

    `blocks` are the inactive, active and virtual orbitals, and `gamma` is the density of the active ones.
    """
    one, two = spin_integrals(mole, np.hstack(blocks))
    kinds = np.repeat(range(3), [2 * block.shape[1] for block in blocks])
    active = scipy.linalg.block_diag(0 * np.eye(sum(kinds == 0)), gamma, 0 * np.eye(sum(kinds == 2)))
    fock = one + np.einsum("prqs,rs->pq", two, active + np.diag(kinds == 0))
    spectra = [np.linalg.eigh(fock[np.ix_(kinds == k, kinds == k)]) for k in range(3)]
    energies, turn = np.concatenate([e for e, _ in spectra]), scipy.linalg.block_diag(*(u for _, u in spectra))

    def turned(tensor, matrix):
        return reduce(lambda t, _: np.tensordot(t, matrix, (0, 0)), range(tensor.ndim), tensor)

    def flowed(gaps):
        return np.exp(-flow * gaps**2), (1 - np.exp(-flow * gaps**2)) / np.where(gaps == 0, 1, gaps)

    fock, two, active = (turned(tensor, turn) for tensor in (fock, two, active))
    gaps, exciting, inner = energies - energies[:, None], np.outer(kinds > 0, kinds < 2), np.outer(*[kinds == 1] * 2)
    two = two * (np.einsum("ai,bj->abij", exciting, exciting) & ~np.einsum("ai,bj->abij", inner, inner))
    damping, weight = flowed(gaps[:, None, :, None] + gaps[None, :, None, :])
    coupling, amplitude = two * (1 + damping), two * weight
    driving, (damping, weight) = fock - np.einsum("axiu,xu->ai", amplitude, gaps * active), flowed(gaps)
    singles = (fock + driving * damping) * (exciting & ~inner), driving * weight * (exciting & ~inner)
    return [
        [turned(tensor, turn.T) for tensor in (single - np.einsum("axiu,xu->ai", double, active), double)]
        for single, double in zip(singles, (coupling, amplitude))
    ]


def without_three_body(matrix, ensemble):
    """The operator less the three-body part that it has in the ensemble's normal order."""
    count, unit = len(matrix).bit_length() - 1, np.eye(len(matrix))
    rest, parts = matrix - matrix[0, 0] * unit, []
    for rank in (1, 2, 3):
        parts.append(antisymmetric(count, rank, lambda a, b, m=rest: m[sum(2**k for k in a), sum(2**k for k in b)]))
        rest = rest - matrix_of(parts[-1]) if rank < 3 else rest
    gamma = density(ensemble, 1)
    two = np.einsum("pqrstu,ru->pqst", parts[2], gamma)
    one = np.einsum("pqrstu,qrtu->ps", parts[2], density(ensemble, 2)) / 4 - np.einsum("pqst,qt->ps", two, gamma)
    reduced = matrix_of(parts[0] + one, parts[1] + two)
    return reduced + np.vdot(matrix - reduced, ensemble) * unit


def dressed_hamiltonian(basis, fragments, flow):
    """The dressed Hamiltonian over all states of the active orbitals, with no frozen core.

    `fragments` are those of a deck, and select their SCF orbitals by number.
    """
    cores, actives, ensembles = [], [], []
    for fragment in fragments:
        space, multiplicity = fragment["active_space"], fragment.get("multiplicity", 1)
        field = scf.RHF(gto.M(atom=fragment["geometry"], basis=basis, spin=multiplicity - 1, verbose=0))
        field, chosen = field.run(conv_tol=1e-13, conv_tol_grad=1e-9), np.subtract(space["select"], 1)
        cores.append(field.mo_coeff[:, : chosen[0]])
        actives.append(field.mo_coeff[:, chosen])
        hamiltonian = active_hamiltonian(field.mol, cores[-1], actives[-1])
        states = multiplets(hamiltonian, field.mo_occ[chosen].sum(), multiplicity)[1]
        states = states[:, : multiplicity * space.get("average", 1)]
        ensembles.append(states @ states.T / states.shape[1])
    ensemble = reduce(np.kron, reversed(ensembles))
    mole = gto.M(atom=";".join(fragment["geometry"] for fragment in fragments), basis=basis, spin=None, verbose=0)
    overlap = mole.intor("int1e_ovlp")

    def lowdin(orbitals):
        return orbitals @ np.linalg.inv(scipy.linalg.sqrtm(orbitals.T @ overlap @ orbitals))

    inactive, active = lowdin(scipy.linalg.block_diag(*cores)), scipy.linalg.block_diag(*actives)
    ends = np.cumsum([block.shape[1] for block in actives])[:-1]
    active = lowdin(np.hstack([*map(lowdin, np.hsplit(active - inactive @ inactive.T @ overlap @ active, ends))]))
    virtual = lowdin(scipy.linalg.null_space(np.hstack([inactive, active]).T @ overlap))
    filled, size = 4 ** inactive.shape[1], len(ensemble)
    places = np.arange(size) * filled + filled - 1, np.arange(size)
    states = scipy.sparse.csc_array((np.ones(size), places), (4**mole.nao, size))
    coupled, excited = (
        sum(applied(tensor, states) for tensor in pair)
        for pair in couplings_and_amplitudes(mole, (inactive, active, virtual), density(ensemble, 1), flow)
    )
    added = (coupled.T @ excited).toarray()
    return active_hamiltonian(mole, inactive, active) + without_three_body((added + added.T) / 2, ensemble)
