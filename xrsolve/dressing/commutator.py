"""The commutator of a Hermitian operator with T - T^+, cut to two-body terms in the ensemble's normal order.

A two-body operator is sum o[p, q] E_pq + 1/2 sum O[p, q, r, s] E_pq,rs, in that normal order, and n is the occupation
of a spin orbital. The active orbitals are natural ones here, so that Wick's theorem gives each pair of contracted
operators a plain weight, n or 1 - n. `TERMS` lists what it leaves of a commutator [A, B].

Tensors are cut into *blocks*, named by the spaces of their indices: c for inactive, a for active and v for virtual. So
"vcva" is O[e, m, f, u]. A term is summed over all blocks that its operators have, and only those blocks of the result
are made that are *rising*, from holes to particles, or *falling*, the reverse; but not the all-active one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xrsolve.dressing.ensemble import wedge
from xrsolve.numerics.arrays import Array

# By name, each block as one array, or as two factors [p, q, P] and [r, s, P] whose product it is.
Blocks = dict[str, tuple[Array, ...]]


class Term(NamedTuple):
    """One term of [A, B]: `factor` times the sum, with `indices` for A, B, any cumulant and the result.

    The `weight` is a function of the occupations of x, y and z, as far as the term has them. If the term is
    `antisymmetrized`, the same with A and B exchanged is subtracted. A two-body result is added to its own image
    with (p, q) and (r, s) exchanged.
    """

    factor: float
    indices: str
    weight: Callable[..., Array] | None = None
    antisymmetrized: bool = True


def _two_particles(x: Array, y: Array) -> Array:
    return 1 - x - y


def _hole_and_particle(x: Array, y: Array) -> Array:
    return x - y


def _hole_and_two_particles(x: Array, y: Array, z: Array) -> Array:
    return (1 - x) * (1 - y) * z + x * y * (1 - z)


LADDER = Term(0.5, "pxry,xqys->pqrs", _two_particles)
TERMS = (
    Term(1.0, "px,xq->pq"),
    Term(2.0, "xy,yxpq->pq", _hole_and_particle),
    Term(-1.0, "xy,pxyq->pq", _hole_and_particle),
    Term(2.0, "pxzy,xqyz->pq", _hole_and_two_particles),
    Term(-1.0, "pxzy,yqxz->pq", _hole_and_two_particles),
    # One contraction leaves a three-body operator, of which the two-particle cumulant takes four indices.
    *(Term(factor, f"pxrs,xqtu,{pair}->{single}") for factor, single, pair in wedge()),
    Term(1.0, "px,xqrs->pqrs"),
    Term(-1.0, "xq,pxrs->pqrs"),
    LADDER,
    Term(2.0, "pqxy,yxrs->pqrs", _hole_and_particle, antisymmetrized=False),
    Term(-1.0, "pyxq,yxrs->pqrs", _hole_and_particle, antisymmetrized=False),
    Term(-1.0, "pqxy,ysrx->pqrs", _hole_and_particle, antisymmetrized=False),
    Term(-1.0, "pyxs,yqrx->pqrs", _hole_and_particle, antisymmetrized=False),
)


@dataclass(frozen=True)
class Exciting:
    """The operator sum singles[i, a] E_ai + 1/2 sum doubles[i, a, j, b] E_ai,bj, in the ensemble's normal order.

    Elements whose indices are all active do not count.
    """

    singles: Array
    doubles: Array


class Commutators:
    """The exciting parts of commutators [O, T - T^+], for the `amplitudes` T and any Hermitian operator O.

    The ensemble has the spin-summed `occupations` of the active orbitals, and the two-particle cumulant[p, q, r, s].
    All arithmetic is in the precision of the amplitudes.
    """

    def __init__(self, amplitudes: Exciting, occupations: Array, cumulant: Array) -> None:
        holes, particles = amplitudes.singles.shape
        active = len(occupations)
        inactive = holes - active
        self._amplitudes = amplitudes
        self._precision = amplitudes.doubles.dtype
        self._holes = {"c": slice(inactive), "a": slice(inactive, holes)}
        self._particles = {"a": slice(active), "v": slice(active, particles)}
        self._filled = {"c": np.ones(1), "a": occupations / 2, "v": np.zeros(1)}
        self._cumulant: Blocks = {"aaaa": (cumulant.astype(self._precision),)}

    def with_off_diagonal(self, operator: Exciting) -> Exciting:
        """The commutator for the O that is this exciting `operator` plus its adjoint."""
        result = self._zeros()
        for term in TERMS:
            self._add_term(term, self._hermitian(operator), self._hermitian(result))
        return _symmetrized(result)

    def with_perturbation(self, fock: Array, factors: Array, report: Callable[[float], None]) -> Exciting:
        """The commutator for the O that has the whole repulsion, and the Fock matrix between different spaces.

        The latter is fock[i, a], and (pq|rs) is the sum over P of factors[P, p, q] factors[P, r, s].
        `report` hears the share that is done.
        """
        blocks = self._repulsion(factors)
        one_body = Exciting(fock.astype(self._precision), self._amplitudes.doubles)  # only its singles are taken
        blocks |= {name: block for name, block in self._hermitian(one_body).items() if len(name) == 2}
        result = self._zeros()
        for done, term in enumerate(TERMS, 1):
            if term is LADDER:  # its rising part with A as the repulsion would need all (ax|by) at once, and comes last
                self._add_product(term, blocks, self._rising(self._amplitudes), self._falling(result), 1.0)
                self._add_product(term, self._rising(self._amplitudes), blocks, self._hermitian(result), -1.0)
            else:
                self._add_term(term, blocks, self._hermitian(result))
            report(done / len(TERMS) / 3)
        del blocks
        inactive = self._holes["a"].start
        self._add_rising_ladder(
            factors[:, inactive:, inactive:], result.doubles, lambda share: report((1 + 2 * share) / 3)
        )
        return _symmetrized(result)

    def _add_term(self, term: Term, operator: Blocks, result: Blocks) -> None:
        """Add one term of [O, T] to those of its blocks that the `result` has."""
        amplitudes = self._rising(self._amplitudes)
        self._add_product(term, operator, amplitudes, result, 1.0)
        if term.antisymmetrized:
            self._add_product(term, amplitudes, operator, result, -1.0)

    def _add_product(self, term: Term, first: Blocks, second: Blocks, result: Blocks, sign: float) -> None:
        """Add a term with A and B as the `first` and the `second` operator, for all blocks that fit together."""
        inputs, output = term.indices.split("->")
        indices = inputs.split(",")
        for spaces, blocks in _matching(indices, (first, second, self._cumulant)):
            target = result.get("".join(spaces[index] for index in output))
            weights = self._weights(term, spaces)
            if target is None or not weights.any():
                continue
            operands = [
                (own, array)
                for letters, block in zip(indices, blocks)
                for own, array in zip([letters] if len(block) == 1 else [letters[:2] + "P", letters[2:] + "P"], block)
            ]
            factor = sign * term.factor
            if weights.size == 1:
                factor *= weights.item()
            else:  # any operand that is not a factor has all weighted indices, so the smallest takes the weights
                k = min((k for k, (own, _) in enumerate(operands) if "P" not in own), key=lambda k: operands[k][1].size)
                own, array = operands[k]
                operands[k] = own, array * _spread(weights, own).astype(self._precision)
            letters, arrays = zip(*operands)
            value = np.einsum(f"{','.join(letters)}->{output}", *arrays, optimize=("optimal", 2**40))
            value *= factor
            target[0][...] += value

    def _weights(self, term: Term, spaces: dict[str, str]) -> Array:
        """A term's weights as [x, y, z], with a length of 1 for each index that is absent or not active."""
        if term.weight is None:
            return np.ones((1, 1, 1))
        weights = term.weight(*np.ix_(*(self._filled[spaces[index]] for index in "xyz" if index in spaces)))
        return weights.reshape(weights.shape + (1,) * (3 - weights.ndim))

    def _add_rising_ladder(self, factors: Array, doubles: Array, report: Callable[[float], None]) -> None:
        """Add the costliest term, (ax|by) t[i, x, j, y], from the factors[P, a, x] among the particles.

        The integrals are made for one particle a at a time, and for b <= a; the image of the result has the rest.
        """
        holes, particles = self._amplitudes.singles.shape
        filled = np.zeros(particles, self._precision)
        filled[self._particles["a"]] = self._filled["a"]
        weighted = self._amplitudes.doubles.transpose(3, 1, 0, 2).copy()  # [y, x, i, j]
        weighted[self._particles["a"], self._particles["a"], self._holes["a"], self._holes["a"]] = 0.0
        weighted *= _two_particles(filled[:, None], filled)[:, :, None, None]
        by_pair = np.ascontiguousarray(factors).reshape(len(factors), -1)
        for a in range(particles):
            integrals = by_pair[:, : (a + 1) * particles].T @ factors[:, a]  # [(b, y), x]
            ladder = integrals.reshape(a + 1, -1) @ weighted.reshape(particles**2, -1)
            ladder[a] /= 2
            doubles[:, a, :, : a + 1] += ladder.T.reshape(holes, holes, a + 1)
            report(((a + 1) / particles) ** 2)

    def _repulsion(self, factors: Array) -> Blocks:
        """The blocks of (pq|rs). Those with virtual p, q and holes r, s serve many terms, and are multiplied out."""
        spaces = self._holes | {"v": slice(self._holes["a"].stop, None)}
        by_pair = {
            p + q: factors[:, spaces[p], spaces[q]].transpose(1, 2, 0).copy() for p, q in product(spaces, repeat=2)
        }
        blocks: Blocks = {bra + ket: (by_pair[bra], by_pair[ket]) for bra, ket in product(by_pair, repeat=2)}
        for holes in map("".join, product(self._holes, repeat=2)):
            whole = np.tensordot(by_pair["vv"], by_pair[holes], (2, 2))
            blocks["vv" + holes], blocks[holes + "vv"] = (whole,), (whole.transpose(2, 3, 0, 1),)
        return blocks

    def _hermitian(self, operator: Exciting) -> Blocks:
        """The blocks of an exciting operator and of its adjoint, as views of its arrays."""
        return self._rising(operator) | self._falling(operator)

    def _falling(self, operator: Exciting) -> Blocks:
        """The blocks of the adjoint of an exciting operator, as views of its arrays.

        Adding the falling part of [O, T] to these gives the exciting part of its adjoint, [O, -T^+].
        """
        pairs = {h + p: (self._holes[h], self._particles[p]) for h, p in product(self._holes, self._particles)}
        views = {name: operator.singles[place] for name, place in pairs.items()}
        views |= {one + two: operator.doubles[pairs[one] + pairs[two]] for one, two in product(pairs, repeat=2)}
        return {name: (view,) for name, view in views.items() if set(name) != {"a"}}

    def _rising(self, operator: Exciting) -> Blocks:
        """The blocks of an exciting operator, as views of its arrays."""
        blocks: Blocks = {}
        for name, (view,) in self._falling(operator).items():
            axes = (1, 0, 3, 2)[: len(name)]
            blocks["".join(name[axis] for axis in axes)] = (view.transpose(axes),)
        return blocks

    def _zeros(self) -> Exciting:
        return Exciting(np.zeros(self._amplitudes.singles.shape), np.zeros_like(self._amplitudes.doubles))


def _matching(indices: list[str], operators: tuple[Blocks, ...]) -> Iterator[tuple[dict[str, str], list[tuple]]]:
    """Yield each choice of one block of each operator whose shared `indices` agree, with the space of every index."""
    choices = [[name for name in blocks if len(name) == len(own)] for own, blocks in zip(indices, operators)]
    letters = "".join(indices)
    for names in product(*choices):
        spaces = dict(zip(letters, "".join(names)))
        if all(spaces[index] == space for index, space in zip(letters, "".join(names))):
            yield spaces, [blocks[name] for blocks, name in zip(operators, names)]


def _spread(weights: Array, indices: str) -> Array:
    """The weights[x, y, z] with their axes arranged to multiply an array that has these `indices`."""
    present = [index for index in indices if index in "xyz"]
    ordered = np.einsum(f"xyz->{''.join(present)}", weights)
    return np.expand_dims(ordered, [axis for axis, index in enumerate(indices) if index not in "xyz"])


def _symmetrized(operator: Exciting) -> Exciting:
    """The operator, after its doubles[i, a, j, b] have been added to their image [j, b, i, a] in place."""
    doubles = operator.doubles
    for i in range(len(doubles)):
        total = doubles[i, :, : i + 1] + doubles[: i + 1, :, i].transpose(2, 0, 1)
        doubles[i, :, : i + 1] = total
        doubles[: i + 1, :, i] = total.transpose(1, 2, 0)
    return operator
