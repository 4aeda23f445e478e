"""Each state's Huang-Rhys factor and frequency: as the deck gives them, or from the molecule at displaced geometries.

Along a mass-weighted direction, the ground state's curvature is w^2, and a state's excitation energy has the slope g.
The state then relaxes by g^2 / 2 w^2, which is S w for the Huang-Rhys factor S.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.methods.excitons.displaced import Derivatives, VibratingPiece, derivatives_along
from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.methods.polarization import like_molecules
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import PieceResult, piece_warnings
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.elements import mass_of
from xrsolve.errors import XRError
from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET, LocalExcitation
from xrsolve.excitons.distortion import FLOPPY, ForceField
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import StateVibration
from xrsolve.results.units import DALTON, WAVENUMBERS

# The step along a direction, in units of 1 / sqrt(w). The energy changes by some 0.3 mEh, far above its noise.
STEP = 0.3
SHARED = 0.9  # the share of a state's relaxation that another's direction must hold, to be taken in place of its own
MOST_DIRECTIONS = 6  # each costs two calculations of the molecule; further states take the nearest of these
MOST_SOFT_DIRECTIONS = 2  # the same for the soft modes; enough for the lowest hole and the lowest electron
_GIVE_THEM = "give `frequency` and `huang_rhys` under that key"

Vibrations = dict[str, StateVibration]  # of one molecule, by the name of the state


@dataclass(frozen=True, eq=False)
class ComputedVibrations(PieceResult):
    """The vibrations of one molecule, as a checkpoint holds them."""

    by_state: Vibrations


VIBRATIONS = Stage("vibrations", ComputedVibrations)


def vibrations_of(task: Task, molecules: Sequence[Shape]) -> tuple[list[Vibrations], list[str]]:
    """The vibrations of each molecule's states, and warnings. Like molecules share those of the first."""
    plan = task.plan
    keys = plan.deck.keys.vibrations
    assert keys is not None
    if keys.frequency:
        frequency, factors = keys.frequency / WAVENUMBERS, keys.huang_rhys
        # A higher state of an ion, such as "hole D1", has the factor of the lowest.
        names = ([level[0].name for level in _levels(shape.states)] for shape in molecules)
        return [{name: _vibration(frequency, factors.get(name.split()[0], 0.0)) for name in own} for own in names], []
    firsts = {plan.sites[m].shape: m for m in reversed(plan.deck.chromophores)}
    origins = {m: origin for m, (origin, _) in like_molecules(plan.sites, sorted(firsts.values())).items()}
    pieces = {
        plan.sites[m].shape: VibratingPiece(
            (m,), [plan.sites[m]], plan.source, molecules[m].states, molecules[m].orbitals
        )
        for m in origins.values()
    }
    with task.workspace.stopwatch.stage("vibrations"):
        solved = task.runner.run(VIBRATIONS, _computed, pieces)
    return [
        solved[plan.sites[origins[firsts[site.shape]]].shape].by_state if site.shape in firsts else {}
        for site in plan.sites
    ], piece_warnings(pieces, solved)


def unnamed_state_notes(plan: Plan, vibrations: Sequence[Vibrations]) -> list[str]:
    """A note of the states that the deck's list of Huang-Rhys factors leaves out, if it has such a list."""
    given = plan.deck.keys.vibrations.huang_rhys if plan.deck.keys.vibrations else {}
    unnamed = dict.fromkeys(name for own in vibrations for name in own if name not in given and " " not in name)
    return [f"vibrations.huang_rhys does not name {', '.join(unnamed)}, which get 0"] if given and unnamed else []


def vibration_of_state(vibrations: Vibrations, states: MoleculeStates, excitation: LocalExcitation) -> StateVibration:
    """The vibration of one state: that of its degenerate level or, if that has none, of the nearest one below."""
    kind = excitation.kind
    firsts = (level[0] for level in reversed(states.degenerate_sets(kind)) if level[0] <= excitation.state)
    return next(vibrations[name] for k in firsts if (name := LocalExcitation(0, kind, k).name) in vibrations)


def _levels(states: MoleculeStates) -> list[list[LocalExcitation]]:
    """A molecule's levels, each with its degenerate states. The lowest of each kind come first."""
    levels = [
        [LocalExcitation(0, kind, k) for k in level]
        for kind in (SINGLET, CATION, ANION, TRIPLET)
        for level in states.degenerate_sets(kind)
    ]
    return sorted(levels, key=lambda level: level[0].state)


def _vibration(frequency: float, factor: float) -> StateVibration:
    return StateVibration(frequency=frequency, huang_rhys=factor, relaxation_energy=factor * frequency)


def _computed(workspace: Workspace, piece: VibratingPiece) -> ComputedVibrations:
    """The vibration of each of a molecule's levels, along the stiff modes that make a progression.

    An ion has no band to be seen, and only its relaxation energy counts. So its factor also holds the relaxation
    along the soft modes, expressed in quanta of the stiff one.
    """
    (site,) = piece.sites
    masses = np.array([atom.mass or mass_of(atom.symbol) for atom in site.fragment.atoms]) * DALTON
    field, levels = ForceField(molecule_of([site]), masses), _levels(piece.states)
    ions = [level for level in levels if level[0].kind in (CATION, ANION)]
    stiff = _along_modes(workspace, piece, field, levels, soft=False)
    soft = _along_modes(workspace, piece, field, ions, soft=True)
    by_state = dict(stiff.by_state)
    for name, own in soft.by_state.items():
        if frequency := by_state[name].frequency:
            by_state[name] = _vibration(frequency, by_state[name].huang_rhys + own.relaxation_energy / frequency)
    warnings = list(dict.fromkeys(stiff.warnings + soft.warnings))
    if degenerate := [level[0].name for level in levels if len(level) > 1]:
        warnings.append(
            f"vibrations: the factors of degenerate states ({', '.join(degenerate)}) lack the Jahn-Teller distortion, "
            "which can be most of their relaxation"
        )
    return ComputedVibrations(by_state, warnings=warnings)


def _along_modes(
    workspace: Workspace,
    piece: VibratingPiece,
    field: ForceField,
    levels: Sequence[Sequence[LocalExcitation]],
    soft: bool,
) -> ComputedVibrations:
    """Each level's vibration along its direction among the stiff modes, or else among the `soft` ones.

    Levels with nearly the same direction share it. A soft direction with too little curvature gives no relaxation.
    """
    (site,) = piece.sites
    changes = piece.states.changes_of_density
    tried: list[tuple[Array, Derivatives | None]] = []
    by_state, warnings = {level[0].name: _vibration(0.0, 0.0) for level in levels}, []
    for level in levels:
        # A degenerate level's mean density keeps the symmetry. Its Jahn-Teller distortion is left out.
        name, kind, members = level[0].name, level[0].kind, [excitation.state for excitation in level]
        direction = field.direction(piece.orbitals, changes[kind][members, members].mean(axis=0), soft)
        if not direction.any():
            continue
        shares = [field.share(direction, known) for known, _ in tried]
        if max(shares, default=0.0) < SHARED and len(tried) < (MOST_SOFT_DIRECTIONS if soft else MOST_DIRECTIONS):
            workspace.report(f"{site.fragment.name}: the {'soft ' * soft}vibration of {name}")
            step = STEP / np.sqrt(field.frequency(direction))
            tried.append((direction, derivatives_along(workspace, piece, field.weights * direction, step)))
            shares.append(1.0)
        nearest_first = [tried[k][1] for k in np.argsort(shares)[::-1]]
        if not nearest_first[0]:
            cause = f"vibrations: the active space of {site.fragment.name} changes as it vibrates"
            if not (soft or any(nearest_first)):
                raise XRError(f"{cause}; {_GIVE_THEM}")
            warnings.append(f"{cause} for its state {name}, whose Huang-Rhys factor is therefore too small")
        found = next(filter(None, nearest_first), None)
        if found and found.curvature > FLOPPY**2:
            frequency, slope = found.curvature**0.5, float(found.slopes[kind][members].mean())
            by_state[name] = _vibration(frequency, slope**2 / (2 * frequency**3))
        elif not soft:
            raise XRError(f"vibrations: {site.fragment.name} is far from a minimum; {_GIVE_THEM}")
    return ComputedVibrations(by_state, warnings=warnings)
