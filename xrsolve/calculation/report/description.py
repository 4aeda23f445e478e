"""What each root of a solution is, in a spectroscopist's words and numbers."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from xrsolve.calculation.systems.system import System
from xrsolve.deck.resolved import Deck, formula, letter
from xrsolve.numerics.arrays import Array
from xrsolve.properties.character import NamedProduct, characters, named_products
from xrsolve.properties.couplings import diabatic_hamiltonian
from xrsolve.properties.dipole import oscillator_strengths
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.spin import multiplicity_of

LEADING = 0.05  # the weight from which a product is listed
MOST_LEADING = 4
SPANNED = 0.6  # one of an exciton pair spans a half

Couplings = dict[str, Any]


def describe_roots(
    deck: Deck, system: System, model: AnyModel, roots: Roots, squares: Array, energies: Array, order: Sequence[int]
) -> tuple[list[dict[str, Any]], Couplings | None, list[str]]:
    """The fields of each root, the couplings if they are asked for, and warnings.

    `order` gives the deck's number of each of the solver's fragments.
    """
    roots = roots.taken(slice(count := len(energies)))
    weights = characters(model, roots, system.starts, bool(deck.keys.xr.multiplicity))
    products, name = named_products(model, roots, system.starts), _namer(deck, order)
    described: list[dict[str, Any]] = []
    for k in range(count):
        leading = sorted(products, key=lambda product: (-round(product.weights[k], 4), name(product)))[:MOST_LEADING]
        described.append(
            {
                "multiplicity": multiplicity_of(squares[k], sum(model.hamiltonian.total)),
                "character": {kind: float(weight[k]) for kind, weight in weights.items()},
                "leading": {
                    name(product): float(product.weights[k]) for product in leading if product.weights[k] > LEADING
                },
            }
        )
    if system.dipole:
        matrices = system.dipole.matrices(model, roots)
        for k, (root, strength) in enumerate(zip(described, oscillator_strengths(matrices, energies))):
            root.update(dipole=matrices[:, k, k].tolist(), oscillator_strength=float(strength) if k else None)
            length = np.linalg.norm(moment := matrices[:, k, 0])  # with unlike sides, f has the mean of two lengths
            scale = np.sqrt(abs(moment @ matrices[:, 0, k])) / length if length else 0.0
            root.update(transition_dipole=(scale * moment).tolist() if k else None)
    if not deck.keys.xr.couplings:
        return described, None, []
    return described, *_couplings(products, [root["multiplicity"] for root in described], energies, name)


def joined_couplings(parts: Sequence[Couplings]) -> Couplings:
    """Different spins do not couple. A label that stands for several states gets the spin, and a number if need be."""
    names, spins = ([item for part in parts for item in part[key]] for key in ("products", "multiplicities"))
    labels = [f"{name} [{spin or '?'}]" if names.count(name) > 1 else name for name, spin in zip(names, spins)]
    repeats = Counter(labels)
    labels = [
        f"{label} #{1 + labels[:k].count(label)}" if repeats[label] > 1 else label for k, label in enumerate(labels)
    ]
    matrix = scipy.linalg.block_diag(*(part["matrix"] for part in parts if part["products"]))
    return {"labels": labels, "products": names, "multiplicities": spins, "matrix": matrix.tolist()[: len(names)]}


def _couplings(
    products: Sequence[NamedProduct], spins: list[int | None], energies: Array, name: Callable[[NamedProduct], str]
) -> tuple[Couplings, list[str]]:
    parts, warnings = [], []
    for spin in dict.fromkeys(spins):
        roots = np.flatnonzero([other == spin for other in spins])
        doubt = f"couplings: the roots{f' of multiplicity {spin}' if spin else ''} do not span the diabatic states"
        if (found := diabatic_hamiltonian(products, roots, energies[roots])) is None:
            warnings.append(f"{doubt}: no products of the fragments' low states describe them, so they are left out")
            continue
        names = [name(product) for product in found.products]
        parts.append({"products": names, "multiplicities": [spin] * len(names), "matrix": found.matrix})
        if found.spanned < SPANNED:
            warnings.append(
                f"{doubt}: a combination led by {name(found.weakest)} is only {found.spanned:.0%} within them, so "
                "its couplings are doubtful; change `xr.roots` to take in or leave out the states that it mixes with"
            )
    return joined_couplings(parts), warnings


def _namer(deck: Deck, order: Sequence[int]) -> Callable[[NamedProduct], str]:
    label = state_labeller(deck)

    def name(product: NamedProduct) -> str:
        parts = sorted(zip(order, product.multiplets), key=lambda pair: pair[0])
        return " ".join(label(m, multiplet.charge, multiplet.name) for m, multiplet in parts)

    return name


def state_labeller(deck: Deck) -> Callable[[int, int, str], str]:
    """From a fragment, a relative charge and a state's name to the like of A+(D0).

    The fragments' names take the place of the letters if the deck gives each another.
    """
    names = [fragment.name for fragment in deck.fragments]
    unnamed = deck.keys.whole and any(entry.name is None for entry in deck.keys.fragments or ())
    if unnamed or len(set(names)) < len(names) or any(f.name == formula(f.atoms) for f in deck.fragments):
        names = [letter(m) for m in range(len(names))]

    def label(m: int, charge: int, state: str) -> str:
        charge += deck.fragments[m].charge
        sign = f"{abs(charge) if abs(charge) > 1 else ''}{'+' if charge > 0 else '-'}" if charge else ""
        return f"{names[m]}{sign}({state})"

    return label
