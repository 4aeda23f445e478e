"""The Hamiltonian as a short sum of products of fragment operators.

    H = sum h[p, q] c_p a^q + 1/2 sum g[p, q, r, s] c_p c_r a^s a^q        (summed over both spins)

c_p creates an electron in orbital p, and a^q removes one from the dual of orbital q. The two anticommute as usual even
if the orbitals overlap. The price is that the integrals are biorthogonal: their bra orbitals p and r are duals.
With the overlap matrix s, h[p, q] = sum over t of (s^-1)[p, t] <t| h |q>, which is not h[q, p].

Each orbital belongs to one fragment. Sorting the operators by fragment splits H into terms, which for a pair A, B are

    on A            on B            meaning
    c a, c c a a    1               A alone (and B alone likewise)
    c               a               an electron hops
    c c a           a               an electron hops while another is excited
    c a             c a             Coulomb and exchange interaction, and so dispersion
    c c             a a             two electrons hop

and those with creators and annihilators, or A and B, exchanged. With more fragments, the four operators of g can lie on
three or four. Where three or four lie on one fragment, the integrals are summed into them beforehand (`Contracted`),
so no transition density with more than two orbital indices is stored.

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

# The strings of three operators in H, by (their fragment, the fragment of the fourth operator, that fourth operator).
AssistedHops = dict[tuple[int, int, Ladder], list[Part]]


@dataclass(frozen=True, eq=False)
class Term:
    """A sum of products of operators on a few fragments: sum coupling[k, l, ...] operators[0]_k operators[1]_l ...

    The `fragments` ascend, and the coupling has one axis of labels for each. A coupling of None is the unit matrix.
    Only the products of labels whose irreps multiply to `irrep` count. `arranged` is where `chains` keeps the coupling
    in the kernel's layout, for each order of the operators that it has needed. `chained` is where `contraction` keeps
    the chains of the sums that begin with this term.
    """

    fragments: tuple[int, ...]
    operators: tuple[Operator, ...]
    coupling: Array | None
    irrep: int = 0
    arranged: dict[tuple[int, ...], Coupling] = field(default_factory=dict)
    chained: dict[tuple, tuple] = field(default_factory=dict)

    def sign(self, ket: tuple[Sector, ...]) -> int:
        """The fermionic sign from moving each operator past the electrons of earlier fragments.

        `ket` holds the sector of every fragment before the term acts. The sign is (-1)^n, where n is the sum, over the
        operators and the two spins, of (the operator's shift) * (the electrons of that spin on all earlier fragments).
        """
        passed = sum(
            operator.shift[spin] * sector[spin]
            for fragment, operator in zip(self.fragments, self.operators)
            for sector in ket[:fragment]
            for spin in (ALPHA, BETA)
        )
        return -1 if passed % 2 else 1

    def transposed(self) -> Term:
        """The term whose matrix over the products is the transpose of this term's."""
        adjoints = tuple(operator.adjoint for operator in self.operators)
        if len(adjoints) == 1 and self.coupling is None:
            return Term(self.fragments, adjoints, None)
        coupling = np.eye(adjoints[0].size) if self.coupling is None else self.coupling
        for axis, adjoint in enumerate(adjoints):
            coupling = coupling[(slice(None),) * axis + (adjoint.adjoint_labels,)]
        # `sign` counts the electrons of the ket, and the transpose has the other block as its ket.
        swaps = sum(
            earlier.shift[spin] * later.shift[spin]
            for earlier, later in combinations(adjoints, 2)
            for spin in (ALPHA, BETA)
        )
        return Term(self.fragments, adjoints, -coupling if swaps % 2 else coupling, self.irrep)


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The valence Hamiltonian of a set of fragments, in hartree. Its arrays run over the fragments' orbitals in turn.

    orbitals      How many valence orbitals each fragment has.
    sectors       The (alpha, beta) electrons of each fragment when it is alone. Charges are counted from these.
    constant      The energy of the nuclei and the frozen cores. The `terms` leave it out.
    overlap       The overlap s[p, q] of the orbitals.
    one_body      The biorthogonal integrals h[p, q].
    two_body      The biorthogonal integrals g[p, q, r, s], in chemists' order.
    orthonormal   Whether s is the unit matrix. H is then symmetric, which halves the matrices to compute and makes
                  the left eigenvectors equal to the right ones.
    unpaired      The system's excess 2 M of alpha electrons, or None for that of the `sectors`.
    spin_penalty  The `terms` include this many hartree times S^2 - M (M + 1), which leaves the states of total spin
                  M alone and lifts all others.
    irreps        The irrep of each orbital, or () without symmetry. Integrals that they forbid are ignored.
    twins         A symmetry takes fragment m to twins[m], and its orbitals to the twin's in their order; or ().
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
        """The numbers of alpha and of beta valence electrons in the whole system."""
        alpha, beta = map(sum, zip(*self.sectors))
        excess = alpha - beta if self.unpaired is None else self.unpaired
        return (alpha + beta + excess) // 2, (alpha + beta - excess) // 2

    def with_spin(self, unpaired: int, penalty: float = 0.0) -> Hamiltonian:
        """This Hamiltonian for another spin projection and spin penalty.

        The copy shares the `local` operators, so matrices that have been computed for them stay valid.
        """
        copy = replace(self, unpaired=unpaired, spin_penalty=penalty)
        vars(copy).update(_original=self.unpenalized, local=self.local)
        return copy

    def with_sectors(self, sectors: tuple[Sector, ...]) -> Hamiltonian:
        """This Hamiltonian for other numbers of electrons. The copy shares the operators, as in `with_spin`."""
        copy = replace(self, sectors=sectors)
        vars(copy).update(_original=self.unpenalized, local=self.local)
        return copy

    @property
    def unpenalized(self) -> Hamiltonian:
        """The Hamiltonian from which `with_spin` or `with_sectors` made this one, or else this one itself."""
        return vars(self).get("_original", self)

    @property
    def spin_excess(self) -> Hamiltonian:
        """The operator S^2 - M (M + 1), written as a Hamiltonian so that it can be split into terms like one.

        For N electrons, with a sum over the orbitals p, q and the spins x, y,

            S^2 = N (4 - N) / 4 - 1/2 sum c_px c_qy a^py a^qx

        So g[p, q, r, s] = -delta_ps delta_qr. The number N (4 - N) / 4 - M (M + 1) goes into h, as 1 / N of it times
        the unit matrix.
        """
        alpha, beta = self.total
        unit = np.eye(sum(self.orbitals))
        constant = beta - (alpha * (alpha - 1) + beta * (beta - 1)) / 2
        one_body = constant / max(alpha + beta, 1) * unit
        two_body = -np.einsum("ps,qr->pqrs", unit, unit)
        return replace(self, one_body=one_body, two_body=two_body, spin_penalty=0.0)

    @cached_property
    def spans(self) -> list[slice]:
        """The range of each fragment's orbitals among all orbitals."""
        ends = np.cumsum(self.orbitals)
        return [slice(end - count, end) for end, count in zip(ends, self.orbitals)]

    @cached_property
    def fragment_irreps(self) -> list[Irreps]:
        """The irreps of each fragment's orbitals. Without symmetry, all are 0."""
        irreps = self.irreps or unsymmetric(sum(self.orbitals))
        return [irreps[span] for span in self.spans]

    @cached_property
    def group(self) -> Array:
        """All the irreps that a state can have: those of the orbitals, and their products."""
        of_orbitals = np.unique((0, *self.irreps))
        return np.unique(np.bitwise_xor.outer(of_orbitals, of_orbitals))

    def original(self, fragment: int) -> int:
        """The earlier of a fragment and its twin, or the fragment itself if it has no twin."""
        return min(fragment, self.twins[fragment]) if self.twins else fragment

    def shared(self, make: Callable[[int], Value]) -> list[Value]:
        """The list of make(fragment) for all fragments. Twins get one and the same object, which is made once."""
        fragments = range(len(self.orbitals))
        made = {m: make(m) for m in fragments if self.original(m) == m}
        return [made[self.original(m)] for m in fragments]

    @cached_property
    def local(self) -> list[Contracted]:
        """For each fragment, the part of H whose operators all act on that fragment."""

        def operator(m: int) -> Contracted:
            span = self.spans[m]
            one_body, two_body = self.one_body[span, span], self.two_body[span, span, span, span]
            return one_fragment_operator(self.fragment_irreps[m], one_body, two_body, self.orthonormal)

        return self.shared(operator)

    @cached_property
    def terms(self) -> list[Term]:
        """All terms of H, with the spin penalty and without the `constant`."""
        if self.spin_penalty:
            excess = self.spin_excess
            one_body = self.one_body + self.spin_penalty * excess.one_body
            two_body = self.two_body + self.spin_penalty * excess.two_body
            return replace(excess, one_body=one_body, two_body=two_body).terms
        terms = [Term((fragment,), (operator,), None) for fragment, operator in enumerate(self.local)]
        hops: AssistedHops = defaultdict(list)
        for fragments, ladders, coupling in self._couplings(self.one_body, self.two_body):
            degrees = [family.degree for family in ladders]
            if 3 in degrees:
                triple, single = degrees.index(3), degrees.index(1)
                part = Part(ladders[triple], coupling.T if triple else coupling)
                hops[fragments[triple], fragments[single], ladders[single]].append(part)
            else:
                terms.append(Term(fragments, ladders, coupling))
        terms.extend(self._assisted_hops(hops))
        return terms

    def one_body_terms(self, matrix: Array, wanted: Array) -> list[Term]:
        """The terms of the operator sum matrix[p, q] c_p a^q, such as a dipole: its parts in the `wanted` irreps."""
        couplings = list(self._couplings(matrix, None))
        for m, (irreps, span) in enumerate(zip(self.fragment_irreps, self.spans)):
            alpha = ladder(irreps, (1, 1), (0, 0))
            couplings += [((m,), (family,), matrix[span, span].ravel()) for family in (alpha, alpha.mirror)]
        return [
            Term(fragments, ladders, coupling, int(irrep))
            for fragments, ladders, coupling in couplings
            if coupling.size
            for irrep in wanted
        ]

    def _assisted_hops(self, hops: AssistedHops) -> Iterator[Term]:
        """The terms in which an electron hops while another is excited: three operators on a fragment, one elsewhere.

        Such a term is sum over k of T_k x_k, where x_k creates or removes an electron in orbital k of the partner, and
        T_k is the sum of the strings of three times their integrals. The coupling is thus the unit matrix. The later of
        two twins uses the T_k of the earlier, which differ from its own by a sign for each k; the coupling holds those
        signs.
        """
        for (fragment, partner, single), parts in hops.items():
            triple = Contracted(tuple(parts), self.fragment_irreps[partner])
            signs = None
            if self.original(fragment) != fragment:
                twin_parts = hops.get((self.twins[fragment], self.twins[partner], single), parts)
                triple = replace(triple, parts=tuple(twin_parts))
                agreement = sum(
                    (part.tensor * twin_part.tensor).sum(axis=0)
                    for part in parts
                    for twin_part in twin_parts
                    if part.family is twin_part.family
                )
                signs = np.diag(np.sign(agreement))
            ascending = 1 if fragment < partner else -1
            for operators in ((triple, single), (triple.mirror, single.mirror)):
                term = Term((fragment, partner)[::ascending], operators[::ascending], signs)
                yield term
                if self.orthonormal:  # the hop back is the transpose, and shares these matrices
                    yield term.transposed()

    def _couplings(
        self, one_body: Array, two_body: Array | None
    ) -> Iterator[tuple[tuple[int, ...], tuple[Ladder, ...], Array]]:
        """Yield (fragments, operators, coupling) for each way to split a string of H over two or more fragments.

        The coupling is the integrals with one axis of labels for each fragment, times the sign from sorting the
        operators (see `dealing.py`). Couplings that are all zero are left out, and so are the terms that
        `_assisted_hops` makes by mirroring or transposing others.
        """
        strings: list[tuple[Kind, ...]] = list(ONE_BODY)
        if two_body is not None:
            strings += [UNLIKE_SPINS, *LIKE_SPINS]
        lone_kinds = [(ALPHA, CREATE)] if self.orthonormal else [(ALPHA, CREATE), (ALPHA, REMOVE)]
        for kinds in strings:
            for dealing in dealings(kinds, len(self.orbitals)):
                counts = [dealing.owners.count(owner) for owner in dealing.owners]
                if len(kinds) in counts:  # all on one fragment
                    continue
                if 3 in counts and kinds[counts.index(1)] not in lone_kinds:
                    continue
                spans = tuple(self.spans[owner] for owner in dealing.owners)
                if two_body is None or len(kinds) == 2:
                    integrals = one_body[spans]
                elif kinds in LIKE_SPINS:  # Coulomb minus exchange
                    integrals = two_body.transpose(0, 2, 1, 3)[spans] - two_body.transpose(0, 2, 3, 1)[spans]
                else:
                    integrals = two_body[spans]
                fragments, ladders, coupling = dealing.grouped(integrals, self.fragment_irreps)
                if coupling.any():
                    yield fragments, ladders, coupling if dealing.sign > 0 else -coupling
