"""The Hamiltonian as a short sum of products of fragment operators.

    H = sum h[p, q] c_p a^q + 1/2 sum g[p, q, r, s] c_p c_r a^s a^q        (biorthogonal integrals, both spins)

A product state orders all alpha electrons before all beta electrons, and each spin by fragment. Every term has an
even number of operators of each spin, so the spins never exchange signs, and an operator on fragment m only picks up
(-1)^(its alpha operators * alpha electrons before m), and the same for beta.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import TypeVar

import numpy as np

from xrsolve.fragment.determinants import Irreps, Sector, unsymmetric
from xrsolve.fragment.fci import one_fragment_operator
from xrsolve.fragment.operators import Contracted, Ladder, Operator, Part, ladder
from xrsolve.fragment.tables import Coupling
from xrsolve.numerics.arrays import Array
from xrsolve.xr.dealing import ALPHA, BETA, CREATE, LIKE_SPINS, ONE_BODY, REMOVE, UNLIKE_SPINS, Kind, dealings

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Term:
    """sum coupling[k, l, ...] operators[0]_k operators[1]_l ..., on ascending `fragments`.

    No coupling means the unit matrix. Only the part of it that has this `irrep` counts.
    """

    fragments: tuple[int, ...]
    operators: tuple[Operator, ...]
    coupling: Array | None
    irrep: int = 0
    arranged: dict[tuple[int, ...], Coupling] = field(default_factory=dict)  # by the order of the operators

    def sign(self, ket: tuple[Sector, ...]) -> int:
        """The sign from passing the electrons of earlier fragments in the block `ket`."""
        passed = sum(
            operator.shift[spin] * sector[spin]
            for fragment, operator in zip(self.fragments, self.operators)
            for sector in ket[:fragment]
            for spin in (ALPHA, BETA)
        )
        return -1 if passed % 2 else 1

    def transposed(self) -> Term:
        adjoints = tuple(operator.adjoint for operator in self.operators)
        if len(adjoints) == 1 and self.coupling is None:
            return Term(self.fragments, adjoints, None)
        coupling = np.eye(adjoints[0].size) if self.coupling is None else self.coupling
        for axis, adjoint in enumerate(adjoints):
            coupling = coupling[(slice(None),) * axis + (adjoint.adjoint_labels,)]
        # The sign was counted on what is now the bra.
        swaps = sum(one.shift[s] * other.shift[s] for one, other in combinations(adjoints, 2) for s in (ALPHA, BETA))
        return Term(self.fragments, adjoints, -coupling if swaps % 2 else coupling, self.irrep)


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The valence Hamiltonian of a set of fragments, each with its `orbitals` and its own sector.

    `overlap` is the orbital overlap s; `constant` holds nuclear repulsion and frozen cores. Over orthonormal orbitals
    H is symmetric, which halves the matrices to compute and makes the left vectors the right ones.

    `unpaired` is the excess 2 M of alpha electrons, if not that of the sectors. The `terms` include `spin_penalty`
    times S^2 - M (M + 1), which leaves the states of total spin M alone and lifts all others.

    `irreps` are those of the orbitals. Integrals that they forbid are ignored. If a symmetry takes each fragment m to
    twins[m], and its orbitals to the twin's in their order, the two share their states and matrices.
    """

    orbitals: tuple[int, ...]
    sectors: tuple[Sector, ...]
    constant: float
    overlap: Array
    one_body: Array
    two_body: Array
    orthonormal: bool = False
    unpaired: int | None = None
    spin_penalty: float = 0.0
    irreps: Irreps = ()
    twins: tuple[int, ...] = ()

    @property
    def total(self) -> Sector:
        alpha, beta = map(sum, zip(*self.sectors))
        excess = alpha - beta if self.unpaired is None else self.unpaired
        return (alpha + beta + excess) // 2, (alpha + beta - excess) // 2

    def with_spin(self, unpaired: int, penalty: float = 0.0) -> Hamiltonian:
        """For another projection and penalty. It shares this one's operators, and so their matrices."""
        other = replace(self, unpaired=unpaired, spin_penalty=penalty)
        vars(other).update(_original=self.spin_free, local=self.local)
        return other

    @property
    def spin_free(self) -> Hamiltonian:
        """The one that `with_spin` began from."""
        return vars(self).get("_original", self)

    @property
    def spin_excess(self) -> Hamiltonian:
        """S^2 - M (M + 1), where S^2 = N (4 - N) / 4 - 1/2 sum c_p c_q a^p a^q.

        It has the form of a Hamiltonian: g[p, q, r, s] = -d_ps d_qr, and a constant shared out among the electrons.
        """
        (alpha, beta), unit = self.total, np.eye(sum(self.orbitals))
        constant = beta - (alpha * (alpha - 1) + beta * (beta - 1)) / 2
        one_body, two_body = constant / max(alpha + beta, 1) * unit, -np.einsum("ps,qr->pqrs", unit, unit)
        return replace(self, one_body=one_body, two_body=two_body, spin_penalty=0.0)

    @cached_property
    def spans(self) -> list[slice]:
        """The orbitals of each fragment."""
        ends = np.cumsum(self.orbitals)
        return [slice(end - count, end) for end, count in zip(ends, self.orbitals)]

    @cached_property
    def fragment_irreps(self) -> list[Irreps]:
        return [(self.irreps or unsymmetric(sum(self.orbitals)))[span] for span in self.spans]

    @cached_property
    def group(self) -> Array:
        """All the irreps that a state can have."""
        return np.unique(np.bitwise_xor.outer(*[np.unique((0, *self.irreps))] * 2))

    def original(self, fragment: int) -> int:
        """The first of a pair of twins."""
        return min(fragment, self.twins[fragment]) if self.twins else fragment

    def shared(self, make: Callable[[int], Value]) -> list[Value]:
        """make(fragment) for each fragment, a twin getting the very same as its original."""
        made = {m: make(m) for m in range(len(self.orbitals)) if self.original(m) == m}
        return [made[self.original(m)] for m in range(len(self.orbitals))]

    @cached_property
    def local(self) -> list[Contracted]:
        """The part of H that stays on each fragment."""

        def operator(m: int) -> Contracted:
            s = self.spans[m]
            return one_fragment_operator(
                self.fragment_irreps[m], self.one_body[s, s], self.two_body[s, s, s, s], self.orthonormal
            )

        return self.shared(operator)

    @cached_property
    def terms(self) -> list[Term]:
        if penalty := self.spin_penalty:
            excess = self.spin_excess
            one_body, two_body = self.one_body + penalty * excess.one_body, self.two_body + penalty * excess.two_body
            return replace(excess, one_body=one_body, two_body=two_body).terms
        terms = [Term((fragment,), (operator,), None) for fragment, operator in enumerate(self.local)]
        parts: dict[tuple[int, int, Ladder], list[Part]] = defaultdict(list)
        for fragments, ladders, coupling in self._couplings(self.one_body, self.two_body):
            degrees = [family.degree for family in ladders]
            if 3 in degrees:
                own = degrees.index(3)
                part = Part(ladders[own], coupling.T if own else coupling)
                parts[fragments[own], fragments[1 - own], ladders[1 - own]].append(part)
            else:
                terms.append(Term(fragments, ladders, coupling))
        for (fragment, partner, single), pieces in parts.items():
            operator, order = Contracted(tuple(pieces), self.fragment_irreps[partner]), 1 if fragment < partner else -1
            signs = None
            if self.original(fragment) != fragment:  # the original's operator, but for the signs of its labels
                theirs = parts.get((self.twins[fragment], self.twins[partner], single), pieces)
                operator = replace(operator, parts=tuple(theirs))
                agreement = sum(
                    (a.tensor * b.tensor).sum(axis=0) for a in pieces for b in theirs if a.family is b.family
                )
                signs = np.diag(np.sign(agreement))
            for operators in ((operator, single), (operator.mirror, single.mirror)):
                terms.append(Term((fragment, partner)[::order], operators[::order], signs))
                if self.orthonormal:  # the transfer back then shares these matrices
                    terms.append(terms[-1].transposed())
        return terms

    def one_body_terms(self, matrix: Array, wanted: Array) -> list[Term]:
        """Those of another operator, sum matrix[p, q] c_p a^q: of its parts in the `wanted` irreps."""
        couplings = list(self._couplings(matrix, None))
        for m, (irreps, span) in enumerate(zip(self.fragment_irreps, self.spans)):
            alpha = ladder(irreps, (1, 1), (0, 0))
            couplings += [((m,), (family,), matrix[span, span].ravel()) for family in (alpha, alpha.mirror)]
        return [Term(*own, int(irrep)) for own in couplings for irrep in wanted]

    def _couplings(
        self, one_body: Array, two_body: Array | None
    ) -> Iterator[tuple[tuple[int, ...], tuple[Ladder, ...], Array]]:
        """Every way to deal the operators of H to two or more fragments, where the integrals are not all zero.

        Of those with three operators on one fragment, the adjoints and mirrors of others are left out.
        """
        strings: list[tuple[Kind, ...]] = [*ONE_BODY, *([] if two_body is None else [UNLIKE_SPINS, *LIKE_SPINS])]
        wanted = [(ALPHA, CREATE)] + ([] if self.orthonormal else [(ALPHA, REMOVE)])
        for kinds in strings:
            for dealing in dealings(kinds, len(self.orbitals)):
                counts = [dealing.owners.count(owner) for owner in dealing.owners]
                if len(kinds) in counts or (3 in counts and kinds[counts.index(1)] not in wanted):
                    continue
                spans = tuple(self.spans[owner] for owner in dealing.owners)
                if two_body is None or len(kinds) == 2:
                    block = one_body[spans]
                elif kinds in LIKE_SPINS:
                    block = two_body.transpose(0, 2, 1, 3)[spans] - two_body.transpose(0, 2, 3, 1)[spans]
                else:
                    block = two_body[spans]
                fragments, ladders, coupling = dealing.grouped(block, self.fragment_irreps)
                if coupling.any():
                    yield fragments, ladders, coupling if dealing.sign > 0 else -coupling
