"""The residual r = (H - E) c of selected products, seen through probes that are themselves products.

A probe takes one random vector from each fragment's whole space, of covariance 1: signs on the model states, and noise
outside them. So (probe . r)^2 averages to |r|^2 over every product there is, selected or not. Leaving one fragment
open gives vectors whose outer products average to that fragment's reduced density of r. No product is ever listed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Sector, sector_shape
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, kernel, small_gemm
from xrsolve.numerics.parallel import parallel_map, thread_count
from xrsolve.xr.contraction import Environment
from xrsolve.xr.gradient import outside_residuals
from xrsolve.xr.selected.clusters import (
    FACTOR,
    FRAGMENT,
    LABELS,
    PIVOT,
    SHIFT,
    SHIFTS,
    SLOTS,
    Cluster,
    pass_flops,
    shift_index,
)
from xrsolve.xr.selected.ranked import RankedProducts, alike_on, sign_of
from xrsolve.xr.selected.selected_model import SelectedModel
from xrsolve.xr.selected.small import RESIDUALS, TABLES, rows_by_sector, small_factors


@dataclass(frozen=True)
class Probed:
    """`projections` are probe . r, and `slopes` their derivatives by each factor's table [ket, label, probe]."""

    model: SelectedModel
    sectors: Sequence[set[Sector]]
    signs: Array  # the probes on the model states, as [fragment, state, probe]
    projections: Array
    slopes: Array
    offsets: Array  # where each factor's begin

    def residuals(self, fragment: int) -> dict[Sector, States]:
        """By stored sector, what r times the other fragments' probes has outside this fragment's space."""
        model, space, count = self.model, self.model.spaces[fragment], len(self.projections)
        tables = [_table(self.slopes, self.offsets, k, space, count) for k in model.terms.by_fragment[fragment]]
        tables = [table * self.signs[fragment, : len(table), None] for table in tables]
        stored = sorted(sector for sector in self.sectors[fragment] if space.stored_as(sector) == sector)
        if not (small := small_factors(model.terms, fragment, space)):
            irreps = dict.fromkeys(stored, np.repeat(model.hamiltonian.group, count))
            return outside_residuals(space, [self._environment(fragment, tables)], [irreps])[0]
        shapes = {sector: sector_shape(len(space.orbitals), sector) for sector in stored if space.room(sector)}
        bras = small.packed({sector: np.zeros((count, prod(shape))) for sector, shape in shapes.items()})
        if shapes:
            offsets = np.cumsum([0, *(table.size for table in tables)])
            small.run(RESIDUALS, bras, small.packed(rows_by_sector(space)), np.concatenate(tables, axis=None), offsets)
        found, parts = {}, np.split(bras[0], np.cumsum([count * prod(shape) for shape in shapes.values()]))
        for (sector, shape), rows in zip(shapes.items(), parts):
            found[sector] = States.of(space.orbitals, sector, rows.reshape(count, -1).T.reshape(*shape, count))
            space.keep_outside(found[sector])
        return found

    def _environment(self, fragment: int, tables: Sequence[Array]) -> Environment:
        """Its bras go by irrep and then by probe."""
        model, space, count = self.model, self.model.spaces[fragment], len(self.projections)
        sums, environment, group = dict[Operator, Array](), Environment(), model.hamiltonian.group
        for table, number in zip(tables, model.terms.by_fragment[fragment]):
            operators = model.terms.factors[number][1]
            for operator, own in zip(operators, np.split(table, np.cumsum([o.size for o in operators])[:-1], axis=1)):
                sums[operator] = sums.get(operator, 0.0) + own
        for operator, slope in sums.items():
            for sector, kets in model.basis.numbering.spans[fragment].items():
                target = operator.target(sector)
                if target in self.sectors[fragment] and space.stored_as(target) == target and operator.acts_on(sector):
                    axes = np.repeat(group, count), operator.irreps, space.irreps[sector]
                    weights = Blocks.of(np.tile(slope[kets].T, (len(group), 1, 1)), axes)
                    environment.setdefault(operator, {})[sector] = weights
        return environment


def probed(
    model: SelectedModel,
    vectors: Array,
    energies: Array,
    outside: Sequence[Space],
    sectors: Sequence[set[Sector]],
    cutoff: float,
    random: np.random.Generator,
) -> Probed:
    """One probe for each row of `vectors`, over each fragment's `sectors`.

    `outside` has as many random states of each irrep.
    """
    terms, numbering, count = model.terms, model.basis.numbering, len(vectors)
    signs = random.choice([-1.0, 1.0], (*numbering.places.shape, count))
    weighted = np.array(vectors.T, order="C")
    for own, states in zip(signs, model.basis.states):
        weighted *= own[states]
    sizes = (model.spaces[m].size * sum(own.size for own in operators) * count for m, operators in terms.factors)
    offsets = np.cumsum([0, *sizes])
    data = np.concatenate([np.zeros(offsets[-1]), np.ones(count)])  # the ones stand in unused slots
    matrices = model.hamiltonian.shared(lambda m: Matrices(outside[m], model.spaces[m]))
    for m, own in enumerate(matrices):
        _fill_tables(data, offsets, model, m, own, signs[m], random)
    del matrices, own
    possible = np.zeros((len(sectors), SHIFTS, numbering.most), np.bool_)
    for m, spans in enumerate(numbering.spans):
        for (alpha, beta), span in spans.items():
            for shift in ((up - alpha, down - beta) for up, down in sectors[m]):
                if abs(shift[0]) + abs(shift[1]) <= 2:
                    possible[m, shift_index(shift), span] = True
    threads = thread_count(flops := pass_flops(terms.clusters, model.basis.size))

    def run(thread: int) -> tuple[Array, Array]:
        totals, slopes = np.zeros(count), np.zeros(len(data))
        for cluster in terms.clusters[thread::threads]:
            _probe(cluster, model.ranked, weighted, possible, data, offsets, cutoff, totals, slopes)
        return totals, slopes

    totals, slopes = (sum(own[1:], own[0]) for own in zip(*parallel_map(run, range(threads), flops)))
    projections = totals + (terms.constant - energies) * weighted.sum(axis=0)
    return Probed(model, sectors, signs, projections, slopes, offsets)


def _table(data: Array, offsets: Array, factor: int, space: Space, probes: int) -> Array:
    """A view [ket, label, probe]."""
    return data[offsets[factor] : offsets[factor + 1]].reshape(space.size, -1, probes)


def _fill_tables(
    data: Array,
    offsets: Array,
    model: SelectedModel,
    m: int,
    outside: Matrices,
    signs: Array,
    random: np.random.Generator,
) -> None:
    """For each of a fragment's factors, <probe| label |ket> times the ket's sign."""
    space, spans, count, numbers = (
        model.spaces[m],
        model.basis.numbering.spans[m],
        signs.shape[1],
        model.terms.by_fragment[m],
    )
    tables = [_table(data, offsets, number, space, count) for number in numbers]
    # Twins and mirror sectors share their random states, so each deals them to the probes in an order of its own.
    dealt = {sector: _dealing(rows // count, count, random) for sector, rows in outside.bra.counts.items()}
    if small := small_factors(model.terms, m, space):
        states = rows_by_sector(space)
        probes = {sector: rows[dealt[sector]].sum(axis=0) for sector, rows in rows_by_sector(outside.bra).items()}
        probes |= {sector: signs[spans[sector]].T @ rows + probes.get(sector, 0.0) for sector, rows in states.items()}
        small.run(TABLES, small.packed(probes), small.packed(states), data, offsets[numbers])
    else:
        outside.require([operator for number in numbers for operator in model.terms.factors[number][1]])
        for number, table in zip(numbers, tables):
            operators = model.terms.factors[number][1]
            target, shift = operators[0].target, shift_index(operators[0].shift)
            for sector, kets in spans.items():
                if target(sector) in spans:
                    inside = model.rows.of_sector(number, m, shift, table.shape[1], kets)
                    table[kets] = inside.transpose(0, 2, 1) @ signs[spans[target(sector)]]
            for operator, end in zip(operators, np.cumsum([operator.size for operator in operators])):
                for sector, matrix in outside.dense(operator).items():
                    table[spans[sector], end - operator.size : end] += matrix[dealt[target(sector)]].sum(axis=0).T
    for table in tables:
        table *= signs[: len(table), None]


def _dealing(irreps: int, count: int, random: np.random.Generator) -> Array:
    """Which random state each [irrep, probe] gets."""
    return random.permuted(np.arange(irreps * count).reshape(irreps, count), axis=1)


@kernel
def _probe(
    cluster: Cluster, products: RankedProducts, weighted: Array, possible: Array, data: Array,
    offsets: Array, cutoff: float,
    totals: Array, slopes: Array,
) -> None:  # fmt: skip
    """Add a cluster's part of probe . H c to `totals`, and its derivatives by the tables in `data` to `slopes`.

    `weighted` is c times the signs of all its states, as [product, probe].
    """
    slots, probes, states = cluster.slots, weighted.shape[1], possible.shape[2]
    starts, members, _ = alike_on(cluster.fragments, products, cutoff / cluster.sizes.max())
    stamps, spots, touched = np.zeros(states, np.int64), np.empty(states, np.int64), np.empty(states, np.int64)
    at, flat = np.empty(SLOTS, np.int64), weighted.reshape(-1)
    amplitudes, outer, inner = np.empty(probes), np.empty(probes), np.empty(probes)
    for term in range(len(slots)):
        n0, n1, n2, n3 = slots[term, 0, LABELS], slots[term, 1, LABELS], slots[term, 2, LABELS], slots[term, 3, LABELS]
        width, count, least = n0 * n1 * n2, 0, cutoff / cluster.sizes[term]
        folded, back = np.empty(states * width * probes), np.empty(states * width * probes)
        for group in range(len(starts) - 1):
            top, connected = members[starts[group]], True
            if products.amplitudes[top] <= least:
                break
            for slot in range(SLOTS):
                at[slot], m = offsets[-1], slots[term, slot, FRAGMENT]
                if m >= 0:
                    connected &= possible[m, slots[term, slot, SHIFT], products.states[m, top]]
                    at[slot] = (
                        offsets[slots[term, slot, FACTOR]]
                        + products.states[m, top] * slots[term, slot, LABELS] * probes
                    )
            if not connected:
                continue
            amplitudes[:] = 0.0
            for ket in members[starts[group] : starts[group + 1]]:
                if products.amplitudes[ket] <= least:
                    break
                add_run(amplitudes, 0, flat, ket * probes, probes, sign_of(slots, term, products.passed, ket))
            state = products.states[slots[term, PIVOT, FRAGMENT], top]
            if stamps[state] != term + 1:
                stamps[state], spots[state], touched[count] = term + 1, count * width * probes, at[PIVOT]
                small_gemm(True, False, width, probes, n3, cluster.couplings, cluster.starts[term], width,
                           data, at[PIVOT], probes, 0.0, folded, spots[state], probes)  # fmt: skip
                back[spots[state] : spots[state] + width * probes] = 0.0
                count += 1
            for earlier in range(n0 * n1):
                first, second = np.uint64(at[0] + earlier // n1 * probes), np.uint64(at[1] + earlier % n1 * probes)
                for p in range(np.uint64(probes)):
                    outer[p], inner[p] = amplitudes[p] * data[first + p] * data[second + p], 0.0
                for label in range(n2):
                    third = np.uint64(at[2] + label * probes)
                    spot = np.uint64(spots[state] + (earlier * n2 + label) * probes)
                    for p in range(np.uint64(probes)):
                        inner[p] += folded[spot + p] * data[third + p]
                    for p in range(np.uint64(probes)):
                        slopes[third + p] += outer[p] * folded[spot + p]
                    for p in range(np.uint64(probes)):
                        back[spot + p] += outer[p] * data[third + p]
                for p in range(np.uint64(probes)):
                    totals[p] += outer[p] * inner[p]
                for p in range(np.uint64(probes)):
                    slopes[first + p] += amplitudes[p] * inner[p] * data[second + p]
                for p in range(np.uint64(probes)):
                    slopes[second + p] += amplitudes[p] * inner[p] * data[first + p]
        for k in range(count):
            small_gemm(False, False, n3, probes, width, cluster.couplings, cluster.starts[term], width,
                       back, k * width * probes, probes, 1.0, slopes, touched[k], probes)  # fmt: skip
