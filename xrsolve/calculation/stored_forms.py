"""Solver objects as trees of plain arrays, for files and for the way between processes."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from xrsolve.fragment.determinants import Sector, unsymmetric
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.paper.xr2.hamiltonian import Interaction, PairBlock
from xrsolve.optimize.problem import Iteration, Snapshot
from xrsolve.results.types import Tree

Value = TypeVar("Value")


def by_name(by_sector: dict[Sector, Value]) -> dict[str, Value]:
    """Sectors are named like 2a1b."""
    return {f"{alpha}a{beta}b": value for (alpha, beta), value in by_sector.items()}


def by_sector(named: dict[str, Value]) -> dict[Sector, Value]:
    return {(int(name.split("a")[0]), int(name.split("a")[1][:-1])): value for name, value in named.items()}


def numbered(items: Sequence[Tree]) -> Tree:
    return {str(number): item for number, item in enumerate(items)}


def in_order(tree: Tree) -> list[Tree]:
    return [tree[str(number)] for number in range(len(tree))]


def space_tree(space: Space, weights: dict[Sector, Array] | None = None) -> Tree:
    tree: Tree = {
        "valence_orbitals": len(space.orbitals),
        "states": by_name({s: states.dense for s, states in space.stored.items()}),
    }
    if space.parities is not None:
        tree["parities"] = by_name(space.parities)
    if weights is not None:
        tree["weights"] = by_name({sector: weights[space.stored_as(sector)] for sector in space.counts})
    return tree


def space_from(tree: Tree) -> Space:
    parities = by_sector(tree["parities"]) if "parities" in tree else None
    orbitals = unsymmetric(int(tree["valence_orbitals"]))
    return Space(
        orbitals, {s: States.of(orbitals, s, states) for s, states in by_sector(tree["states"]).items()}, parities
    )


def history_tree(history: Sequence[Iteration], constant: float) -> Tree:
    return {
        "energies": np.array([constant + step.energies for step in history]),
        "states": np.array([step.states for step in history], dtype=int),
        "enlarged": np.array([step.enlarged for step in history], dtype=int),
        "error_estimates": np.array([step.error_estimate for step in history], dtype=float),
    }


def snapshot_tree(snapshot: Snapshot) -> Tree:
    return {
        "spaces": numbered([space_tree(space) for space in snapshot.spaces]),
        "right": snapshot.right,
        "left": snapshot.left,
        "history": history_tree(snapshot.history, 0.0),
        "cursor": np.array(snapshot.cursor, dtype=int),
    } | ({} if snapshot.selected is None else {"products": snapshot.selected})


def snapshot_from(tree: Tree) -> Snapshot:
    columns = (tree["history"][name] for name in ("energies", "states", "enlarged", "error_estimates"))
    history = tuple(
        Iteration(energies, tuple(states.tolist()), tuple(enlarged.tolist()), None if np.isnan(error) else float(error))
        for energies, states, enlarged, error in zip(*columns)
    )
    spaces = [space_from(space) for space in in_order(tree["spaces"])]
    return Snapshot(spaces, tree["right"], tree["left"], history, tuple(tree["cursor"].tolist()), tree.get("products"))


def interaction_tree(interaction: Interaction) -> Tree:
    return by_name({total: dict(vars(block)) for total, block in interaction.items()})


def interaction_from(tree: Tree) -> Interaction:
    return {total: PairBlock(**block) for total, block in by_sector(tree).items()}
