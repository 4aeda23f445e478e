"""The residual r = (H - E) c of selected products, seen through random probes that are themselves products.

r reaches far more products than could be listed, many with states that the fragments do not have yet. A probe takes one
random vector v from each fragment's whole CI space, such that v v^T averages to the unit matrix: v is +1 or -1 along
each of the model's states, and noise outside them.

- (probe . r)^2 averages to |r|^2 over every product there is, selected or not. That gives the error estimate.
- Leaving one fragment open gives CI vectors of that fragment, whose outer products average to its reduced density of r.
  Their leading directions are the states that it lacks.

Since a probe is a product, probe . H c needs only a *table* <probe| factor_label |ket> for each factor of H. And since
it is linear in each table, the open fragment's vectors follow from its derivatives by the tables, the *slopes*.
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
from xrsolve.numerics.jit import add_run, kernel
from xrsolve.numerics.parallel import parallel_map, thread_count
from xrsolve.numerics.small_products import small_gemm
from xrsolve.xr.contraction import Environment
from xrsolve.xr.gradient import outside_residuals
from xrsolve.xr.product_list import Numbering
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
    """What a set of probes has measured of the residual.

    sectors      [fragment]: the sectors that the probes cover.
    signs        [fragment, state, probe]: the probes' components along the model states, each +1 or -1.
    projections  [probe]: probe . r, in hartree.
    slopes       The derivatives of the projections by each factor's table, as [ket, label, probe] for each in turn.
    offsets      [factor]: where its slopes begin.
    """

    model: SelectedModel
    sectors: Sequence[set[Sector]]
    signs: Array
    projections: Array
    slopes: Array
    offsets: Array

    def residuals(self, fragment: int) -> dict[Sector, States]:
        """The residual projected on the other fragments' probes, less its part within this fragment's space.

        The result has, by stored sector, one CI vector of the fragment for each probe and irrep.
        """
        model = self.model
        space = model.spaces[fragment]
        count = len(self.projections)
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
        parts = np.split(bras[0], np.cumsum([count * prod(shape) for shape in shapes.values()]))
        residuals = {}
        for (sector, shape), rows in zip(shapes.items(), parts):
            residuals[sector] = States.of(space.orbitals, sector, rows.reshape(count, -1).T.reshape(*shape, count))
            space.keep_outside(residuals[sector])
        return residuals

    def _environment(self, fragment: int, tables: Sequence[Array]) -> Environment:
        """The slopes of one fragment's factors as its environment, whose bras go by irrep and then by probe."""
        model = self.model
        space = model.spaces[fragment]
        group = model.hamiltonian.group
        slopes: dict[Operator, Array] = {}  # an operator can be part of several factors
        for table, number in zip(tables, model.terms.by_fragment[fragment]):
            _, operators = model.terms.factors[number]
            ends = np.cumsum([operator.size for operator in operators])
            for operator, part in zip(operators, np.split(table, ends[:-1], axis=1)):
                slopes[operator] = slopes.get(operator, 0.0) + part
        bra_irreps = np.repeat(group, len(self.projections))
        environment: Environment = {}
        for operator, slope in slopes.items():
            for sector, kets in model.basis.numbering.spans[fragment].items():
                target = operator.target(sector)
                if target in self.sectors[fragment] and space.stored_as(target) == target and operator.acts_on(sector):
                    axes = bra_irreps, operator.irreps, space.irreps[sector]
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
    """Measure the residual (H - energies[k]) vectors[k] of each row k with one probe of its own.

    The probes cover sectors[fragment]. outside[fragment] has their noise: in each sector and irrep, one random state
    outside the model's space for every probe. A product is skipped for a term if its amplitude times the term's size
    is not above `cutoff`, in hartree.
    """
    terms, numbering = model.terms, model.basis.numbering
    count = len(vectors)
    signs = random.choice([-1.0, 1.0], (*numbering.places.shape, count))
    # A fragment that a term leaves alone contributes <probe|state>, which is that state's sign. So each coefficient is
    # multiplied by the signs of all its states. On the fragments that the term does act on, the tables carry the ket's
    # sign once more, which cancels it.
    weighted = np.array(vectors.T, order="C")
    for of_fragment, states in zip(signs, model.basis.states):
        weighted *= of_fragment[states]
    data, offsets = _all_tables(model, outside, signs, random)
    reachable = _reachable(numbering, sectors)
    flops = pass_flops(terms.clusters, model.basis.size)
    threads = thread_count(flops)

    def run(thread: int) -> tuple[Array, Array]:
        totals, slopes = np.zeros(count), np.zeros(len(data))
        for cluster in terms.clusters[thread::threads]:
            _probe(cluster, model.ranked, weighted, reachable, data, offsets, cutoff, totals, slopes)
        return totals, slopes

    totals, slopes = (sum(shares[1:], shares[0]) for shares in zip(*parallel_map(run, range(threads), flops)))
    projections = totals + (terms.constant - energies) * weighted.sum(axis=0)
    return Probed(model, sectors, signs, projections, slopes, offsets)


def _reachable(numbering: Numbering, sectors: Sequence[set[Sector]]) -> Array:
    """Whether a shift takes a state to one of sectors[fragment], as [fragment, shift index, state]."""
    reachable = np.zeros((len(sectors), SHIFTS, numbering.most), np.bool_)
    for m, spans in enumerate(numbering.spans):
        for (alpha, beta), span in spans.items():
            for target in sectors[m]:
                shift = target[0] - alpha, target[1] - beta
                if abs(shift[0]) + abs(shift[1]) <= 2:
                    reachable[m, shift_index(shift), span] = True
    return reachable


def _all_tables(
    model: SelectedModel, outside: Sequence[Space], signs: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """The tables of all factors in one array, and where each begins. Behind the last is a row of ones."""
    count = signs.shape[2]
    sizes = (
        model.spaces[m].size * sum(operator.size for operator in operators) * count
        for m, operators in model.terms.factors
    )
    offsets = np.cumsum([0, *sizes])
    data = np.concatenate([np.zeros(offsets[-1]), np.ones(count)])
    matrices = model.hamiltonian.shared(lambda m: Matrices(outside[m], model.spaces[m]))
    for m, of_fragment in enumerate(matrices):
        _fill_tables(data, offsets, model, m, of_fragment, signs[m], random)
    return data, offsets


def _table(data: Array, offsets: Array, factor: int, space: Space, probes: int) -> Array:
    """A view [ket, label, probe] of one factor's table or slopes."""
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
    """Write the tables of fragment m into `data`: <probe| factor_label |ket> times signs[ket, probe].

    `outside` has the fragment's random states as its bras, and the model's states as its kets.
    """
    space = model.spaces[m]
    spans = model.basis.numbering.spans[m]
    numbers = model.terms.by_fragment[m]
    count = signs.shape[1]
    tables = [_table(data, offsets, number, space, count) for number in numbers]
    # Twins and mirror sectors share their random states, so each deals them to the probes in an order of its own.
    dealt = {sector: _shuffled(rows // count, count, random) for sector, rows in outside.bra.counts.items()}
    if small := small_factors(model.terms, m, space):
        states = rows_by_sector(space)
        probes = {sector: rows[dealt[sector]].sum(axis=0) for sector, rows in rows_by_sector(outside.bra).items()}
        probes |= {sector: signs[spans[sector]].T @ rows + probes.get(sector, 0.0) for sector, rows in states.items()}
        small.run(TABLES, small.packed(probes), small.packed(states), data, offsets[numbers])
    else:
        outside.require([operator for number in numbers for operator in model.terms.factors[number][1]])
        for number, table in zip(numbers, tables):
            _, operators = model.terms.factors[number]
            target = operators[0].target
            shift = shift_index(operators[0].shift)
            for sector, kets in spans.items():  # the probes' parts along the model states
                if target(sector) in spans:
                    inside = model.rows.of_sector(number, m, shift, table.shape[1], kets)
                    table[kets] = inside.transpose(0, 2, 1) @ signs[spans[target(sector)]]
            for operator, end in zip(operators, np.cumsum([operator.size for operator in operators])):
                for sector, matrix in outside.dense(operator).items():  # and their parts outside those
                    table[spans[sector], end - operator.size : end] += matrix[dealt[target(sector)]].sum(axis=0).T
    for table in tables:
        table *= signs[: len(table), None]


def _shuffled(irreps: int, count: int, random: np.random.Generator) -> Array:
    """The number of the random state that each probe gets, as [irrep, probe]."""
    return random.permuted(np.arange(irreps * count).reshape(irreps, count), axis=1)


@kernel
def _probe(
    cluster: Cluster, products: RankedProducts, weighted: Array, reachable: Array, data: Array, offsets: Array,
    cutoff: float, totals: Array, slopes: Array,
) -> None:  # fmt: skip
    """Add a cluster's part of probe . H c to totals[probe], and its derivatives by the tables in `data` to `slopes`.

    weighted[product, probe] is c times the signs of all its states, and `reachable` is from `_reachable`. The kets with
    the same states on the cluster are summed first. Such a group then adds, for each probe,

        their sum * sum coupling[l3, l0, l1, l2] table_0[l0] table_1[l1] table_2[l2] table_3[l3].

    An unused slot reads the row of ones behind the tables. `elements` explains the other names.
    """
    slots = cluster.slots
    probes = weighted.shape[1]
    states = reachable.shape[2]
    flat = weighted.reshape(-1)
    starts, members, _ = alike_on(cluster.fragments, products, cutoff / cluster.sizes.max())
    # If stamps[state] is term + 1, the pivot's table for that state lies folded at folded[spots[state]:], as
    # [l0, l1, l2, probe], and the derivative by that at back[spots[state]:]. touched[:count] are those tables' starts.
    stamps, spots, touched = np.zeros(states, np.int64), np.empty(states, np.int64), np.empty(states, np.int64)
    at = np.empty(SLOTS, np.int64)  # where each slot's table [label, probe] for the present group begins
    # By probe: the group's sum; that times the tables 0 and 1; and the folded pivot summed with table 2.
    amplitudes, outer, inner = np.empty(probes), np.empty(probes), np.empty(probes)
    for term in range(len(slots)):
        n0, n1, n2, n3 = slots[term, 0, LABELS], slots[term, 1, LABELS], slots[term, 2, LABELS], slots[term, 3, LABELS]
        width = n0 * n1 * n2
        least = cutoff / cluster.sizes[term]
        folded, back = np.empty(states * width * probes), np.empty(states * width * probes)
        count = 0
        for group in range(len(starts) - 1):
            heaviest = members[starts[group]]
            if products.amplitudes[heaviest] <= least:
                break
            connected = True
            for slot in range(SLOTS):
                m = slots[term, slot, FRAGMENT]
                at[slot] = offsets[-1]
                if m >= 0:
                    state = products.states[m, heaviest]
                    connected &= reachable[m, slots[term, slot, SHIFT], state]
                    at[slot] = offsets[slots[term, slot, FACTOR]] + state * slots[term, slot, LABELS] * probes
            if not connected:
                continue
            amplitudes[:] = 0.0
            for ket in members[starts[group] : starts[group + 1]]:
                if products.amplitudes[ket] <= least:
                    break
                add_run(amplitudes, 0, flat, ket * probes, probes, sign_of(slots, term, products.passed, ket))
            state = products.states[slots[term, PIVOT, FRAGMENT], heaviest]
            if stamps[state] != term + 1:
                stamps[state] = term + 1
                spots[state] = count * width * probes
                touched[count] = at[PIVOT]
                small_gemm(True, False, width, probes, n3, cluster.couplings, cluster.starts[term], width,
                           data, at[PIVOT], probes, 0.0, folded, spots[state], probes)  # fmt: skip
                back[spots[state] : spots[state] + width * probes] = 0.0
                count += 1
            for earlier in range(n0 * n1):  # the labels l0 and l1
                first, second = np.uint64(at[0] + earlier // n1 * probes), np.uint64(at[1] + earlier % n1 * probes)
                for p in range(np.uint64(probes)):
                    outer[p] = amplitudes[p] * data[first + p] * data[second + p]
                    inner[p] = 0.0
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
        for k in range(count):  # the coupling takes the derivatives by the folded tables back to the pivot's labels
            small_gemm(False, False, n3, probes, width, cluster.couplings, cluster.starts[term], width,
                       back, k * width * probes, probes, 1.0, slopes, touched[k], probes)  # fmt: skip
