"""From the summed Hamiltonian to the model that spectra, bands and rates are made from, and to a crystal's report."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from xrsolve.calculation.methods.excitons.layout import Layout, pairs_within
from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.methods.excitons.parameters import manifolds_by_kind
from xrsolve.calculation.methods.excitons.vibrations import Vibrations, vibration_of_state
from xrsolve.calculation.plan import Plan
from xrsolve.excitons.aggregate import Aggregate
from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET, LocalExcitation, Manifold
from xrsolve.excitons.lattice import elements_of
from xrsolve.numerics.arrays import Array
from xrsolve.observables.bands import band_edge, standard_path
from xrsolve.observables.davydov import Component, components, with_higher_ion_pairs
from xrsolve.observables.model import KINDS, Block, Crystal, ExcitonModel, Vibration
from xrsolve.polarization.crystal import CrystalTerms
from xrsolve.results.sections import CrystalReport, DavydovComponent, DavydovSplitting

# A band with the Huang-Rhys factor S gets (sqrt(S) + SPARE)^2 quanta, which hold all but its faintest lines.
SPARE = 2.5
MOST_QUANTA = 30
DEFAULT_FREQUENCY = 0.006  # hartree, for a molecule that no state distorts; it then changes no line
PROGRESSION = 5  # quanta above its origin, up to which a band has lines that another can mix with
SPLIT_LEVELS = {SINGLET: 2, TRIPLET: 1}  # the lowest levels of each kind whose Davydov splittings are reported


def exciton_model(
    plan: Plan,
    layout: Layout,
    aggregate: Aggregate,
    manifolds: Sequence[Manifold],
    molecules: Sequence[Shape],
    centres: Array,
    vibrations: Sequence[Vibrations] | None,
    terms: CrystalTerms | None,
) -> ExcitonModel:
    """The model of the first of the `manifolds` that has each kind of single excitation."""
    frequencies = np.array([_frequency_of(own) for own in vibrations or [{}] * len(molecules)])

    def level_and_displacement(half: LocalExcitation) -> tuple[int, float]:
        m = half.molecule % len(molecules)
        states = molecules[m].states
        level = next(k for k, members in enumerate(states.degenerate_sets(half.kind)) if half.state in members)
        # All states of a molecule share one frequency, and each keeps its relaxation energy.
        gain = vibration_of_state(vibrations[m], states, half).relaxation_energy if vibrations else 0.0
        return level, (gain / frequencies[m]) ** 0.5 if gain else 0.0

    blocks, by_kind = {}, manifolds_by_kind(manifolds)
    for kind, manifold in by_kind.items():
        basis, matrix = aggregate.on_lattice(manifold)
        halves = [(product[0], product[-1]) for product in basis.products]
        if not any(first == second for first, second in halves):
            continue
        known = {half: level_and_displacement(half) for half in {half for both in halves for half in both}}
        sites, kinds, levels, displacements = np.array(
            [[(half.molecule, KINDS.index(half.kind), *known[half]) for half in both] for both in halves]
        ).transpose(2, 0, 1)
        displacements[sites[:, 0] == sites[:, 1], 1] = 0.0
        numbers = sites.astype(int), kinds.astype(int), levels.astype(int)
        blocks[kind] = Block(*numbers, displacements, *elements_of(matrix), basis.periodic)

    dipoles = aggregate.dipoles(by_kind[SINGLET]) if SINGLET in blocks else None
    vibration = _vibration(plan, layout, frequencies, blocks) if vibrations else None
    crystal = None
    if terms and layout.vectors is not None:
        path = standard_path(layout.vectors, terms.beyond_mesh)
        crystal = Crystal(layout.vectors, terms.dielectric, terms.total_dipoles, path)
    return ExcitonModel(blocks, centres, dipoles, vibration, crystal)


def vibration_warnings(plan: Plan, model: ExcitonModel) -> list[str]:
    """A warning if the default number of quanta is too small for the singlets' bands."""
    keys = plan.deck.keys.vibrations
    if not keys or keys.quanta or _needed_quanta(model.blocks) <= MOST_QUANTA:
        return []
    return [
        f"vibrations: a state distorts its molecule too much for {MOST_QUANTA} quanta, so its band is too coarse; "
        "raise vibrations.quanta, though so large a distortion is hardly harmonic"
    ]


def crystal_report(model: ExcitonModel, molecules: Sequence[Shape], is_polarized: bool) -> CrystalReport:
    """The Davydov splittings, the transport gap and the dielectric tensor."""
    assert model.crystal is not None
    davydov = {}
    states = next((shape.states for shape in molecules if shape.orbitals.size), molecules[0].states)
    for kind in (kind for kind in SPLIT_LEVELS if kind in model.blocks):
        block = model.blocks[kind]
        dipoles = model.dipoles if kind == SINGLET and model.dipoles is not None else np.zeros((len(block), 3))
        named = dict(enumerate(states.degenerate_sets(kind)[: SPLIT_LEVELS[kind]]))
        found = components(model, block, dipoles, list(named))
        raised = components(model, with_higher_ion_pairs(block), dipoles, list(named))
        frequency = model.vibration.frequencies.max() if model.vibration else 0.0
        for members, own, with_higher in zip(named.values(), found, raised):
            davydov[LocalExcitation(0, kind, members[0]).name] = DavydovSplitting(
                splitting=_span(own),
                change_with_ion_pairs=_span(with_higher) - _span(own),
                components=[DavydovComponent(energy=one.energy, transition_dipole=one.dipole.tolist()) for one in own],
                is_mixed=any(
                    0.5 * frequency < own[-1].energy - other[0].energy < PROGRESSION * frequency
                    for other in found
                    if other is not own
                ),
            )
    has_ions = CATION in model.blocks and ANION in model.blocks
    return CrystalReport(
        vectors=model.crystal.vectors.tolist(),
        davydov=davydov,
        transport_gap=band_edge(model, CATION) + band_edge(model, ANION) if has_ions else None,
        dielectric_tensor=model.crystal.dielectric.tolist() if is_polarized else None,
    )


def _span(found: Sequence[Component]) -> float:
    return found[-1].energy - found[0].energy


def _frequency_of(vibrations: Vibrations) -> float:
    """The one frequency of a molecule: that of its first state that has any, which is usually S1."""
    return next((one.frequency for one in vibrations.values() if one.frequency), DEFAULT_FREQUENCY)


def _needed_quanta(blocks: dict[str, Block]) -> int:
    """The quanta for the most distorted singlet, or for the lowest triplet if that needs more."""
    displacements = [
        block.displacements[block.is_lone if kind == SINGLET else block.lone_level(0), 0].max()
        for kind, block in blocks.items()
    ]
    return ceil((max(displacements, default=0.0) + SPARE) ** 2)


def _vibration(plan: Plan, layout: Layout, frequencies: Array, blocks: dict[str, Block]) -> Vibration:
    """The vibrations' basis: by default, the molecules with which one is solved may vibrate beside it."""
    keys, count = plan.deck.keys.vibrations, len(frequencies)
    assert keys is not None
    near = pairs_within(plan, layout, keys.radius)[0] if keys.radius else layout.solved_pairs()
    pairs = np.array(near, int).reshape(-1, 2)
    pairs = pairs[np.isin(pairs % count, plan.deck.chromophores).all(axis=1)]
    from_second = pairs[:, ::-1] - pairs[:, 1:] // count * count
    return Vibration(
        frequencies, keys.quanta or min(_needed_quanta(blocks), MOST_QUANTA), np.vstack([pairs, from_second])
    )
