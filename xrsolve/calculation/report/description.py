"""What each root is, in a spectroscopist's words and numbers: its spin, character, leading products and intensity."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from xrsolve.calculation.systems.system import System
from xrsolve.deck.fragment import formula, letter
from xrsolve.deck.resolved import Deck
from xrsolve.numerics.arrays import Array
from xrsolve.properties.character import NamedProduct, characters, named_products
from xrsolve.properties.couplings import diabatic_hamiltonian
from xrsolve.properties.dipole import oscillator_strengths
from xrsolve.results.sections import Couplings
from xrsolve.results.types import RootResult
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.spin import multiplicity_of

LEADING = 0.05  # the weight from which a product is listed
MOST_LEADING = 4
SPANNED = 0.6  # of a diabatic state, within the roots; where only one root of an exciton pair is taken, it is a half


def described_root(
    energy: float,
    excitation_energy: float,
    multiplicity: int | None,
    character: Mapping[str, float],
    product_weights: Array,
    product_name: Callable[[int], str],
) -> RootResult:
    """A root of any method, from the weight that each product of fragment states has in it.

    Weights that agree to four decimals are listed in the order of their products, so that rounding does not decide.
    """
    heaviest = np.argsort(-product_weights.round(4), kind="stable")[:MOST_LEADING]
    return RootResult(
        float(energy),
        multiplicity,
        float(excitation_energy),
        character={kind: float(weight) for kind, weight in character.items()},
        leading={product_name(k): float(product_weights[k]) for k in heaviest if product_weights[k] > LEADING},
    )


def with_transition_dipole(root: RootResult, dipole: Array) -> RootResult:
    """The root with its transition dipole mu from the lowest root, and the oscillator strength 2/3 ΔE |mu|²."""
    strength = 2 / 3 * root.excitation_energy * dipole @ dipole
    return replace(root, transition_dipole=dipole.tolist(), oscillator_strength=float(strength))


def describe_roots(
    deck: Deck, system: System, model: AnyModel, roots: Roots, squares: Array, energies: Array, order: Sequence[int]
) -> tuple[list[RootResult], Couplings | None, list[str]]:
    """The roots of `direct`, their diabatic couplings if the deck asks for them, and warnings.

    `squares` are the roots' <S²> and `energies` their totals. `order` has the deck's number of each of the fragments.
    """
    roots = roots.taken(slice(len(energies)))
    character = characters(model, roots, system.starts, bool(deck.keys.xr.multiplicity))
    products = named_products(model, roots, system.starts)
    name = _product_namer(deck, order)
    alphabetical = sorted(products, key=name)
    described = [
        described_root(
            energy,
            energy - energies[0],
            multiplicity_of(squares[k], sum(model.hamiltonian.total)),
            {kind: weights[k] for kind, weights in character.items()},
            np.array([product.weights[k] for product in alphabetical]),
            lambda number: name(alphabetical[number]),
        )
        for k, energy in enumerate(energies)
    ]
    if system.dipole:
        described = _with_dipoles(described, system.dipole.matrices(model, roots), energies)
    if not deck.keys.xr.couplings:
        return described, None, []
    return described, *_diabatic_couplings(products, [root.multiplicity for root in described], energies, name)


def couplings_of(products: Sequence[str], multiplicities: Sequence[int | None], blocks: Sequence[Array]) -> Couplings:
    """The couplings of diabatic states, from their Hamiltonian's diagonal `blocks`: different spins do not couple.

    A product that stands for several states is labelled with its spin too, and with a number if need be.
    """
    labels = [
        f"{product} [{multiplicity or '?'}]" if products.count(product) > 1 else product
        for product, multiplicity in zip(products, multiplicities)
    ]
    repeats = Counter(labels)
    labels = [
        f"{label} #{1 + labels[:k].count(label)}" if repeats[label] > 1 else label for k, label in enumerate(labels)
    ]
    matrix = scipy.linalg.block_diag(*blocks).tolist() if products else []
    return Couplings(labels=labels, products=list(products), multiplicities=list(multiplicities), matrix=matrix)


def state_labeller(deck: Deck) -> Callable[[int, int, str], str]:
    """The function that takes a fragment's number, a relative charge and a state's name to the like of A+(D0).

    The fragments' names take the place of the letters if the deck gives each a different one.
    """
    names = [fragment.name for fragment in deck.fragments]
    unnamed_parts = deck.keys.whole and any(entry.name is None for entry in deck.keys.fragments or ())
    named_by_formula = any(fragment.name == formula(fragment.atoms) for fragment in deck.fragments)
    if unnamed_parts or named_by_formula or len(set(names)) < len(names):
        names = [letter(m) for m in range(len(names))]

    def label(m: int, relative_charge: int, state: str) -> str:
        charge = relative_charge + deck.fragments[m].charge
        size = str(abs(charge)) if abs(charge) > 1 else ""
        sign = "+" if charge > 0 else "-" if charge < 0 else ""
        return f"{names[m]}{size}{sign}({state})"

    return label


def _with_dipoles(roots: Sequence[RootResult], matrices: Array, energies: Array) -> list[RootResult]:
    """The roots with their dipoles and intensities, from the dipole's `matrices` [axis, bra root, ket root]."""
    described = [replace(root, dipole=matrices[:, k, k].tolist()) for k, root in enumerate(roots)]
    strengths = oscillator_strengths(matrices, energies)
    for k in range(1, len(roots)):
        # Where left and right vectors differ, so do <k|mu|0> and <0|mu|k>; the length is then their geometric mean.
        absorption, emission = matrices[:, k, 0], matrices[:, 0, k]
        length = np.linalg.norm(absorption)
        scale = np.sqrt(abs(absorption @ emission)) / length if length else 0.0
        described[k] = replace(
            described[k], transition_dipole=(scale * absorption).tolist(), oscillator_strength=float(strengths[k])
        )
    return described


def _diabatic_couplings(
    products: Sequence[NamedProduct], spins: list[int | None], energies: Array, name: Callable[[NamedProduct], str]
) -> tuple[Couplings, list[str]]:
    """The Hamiltonian over the products that the roots of each multiplicity span, and warnings where they do not."""
    names: list[str] = []
    multiplicities: list[int | None] = []
    blocks, warnings = [], []
    for spin in dict.fromkeys(spins):
        roots = np.flatnonzero([other == spin for other in spins])
        doubt = f"couplings: the roots{f' of multiplicity {spin}' if spin else ''} do not span the diabatic states"
        diabatic = diabatic_hamiltonian(products, roots, energies[roots])
        if diabatic is None:
            warnings.append(f"{doubt}: no products of the fragments' low states describe them, so they are left out")
            continue
        names += map(name, diabatic.products)
        multiplicities += [spin] * len(diabatic.products)
        blocks.append(diabatic.matrix)
        if diabatic.spanned < SPANNED:
            warnings.append(
                f"{doubt}: a combination led by {name(diabatic.weakest)} is only {diabatic.spanned:.0%} within them, "
                "so its couplings are doubtful; change `xr.roots` to take in or leave out the states that it mixes with"
            )
    return couplings_of(names, multiplicities, blocks), warnings


def _product_namer(deck: Deck, order: Sequence[int]) -> Callable[[NamedProduct], str]:
    """The function that names a product, such as A(S1) B(S0), with its fragments in the deck's order."""
    label = state_labeller(deck)

    def name(product: NamedProduct) -> str:
        in_deck_order = sorted(zip(order, product.multiplets), key=lambda pair: pair[0])
        return " ".join(label(m, multiplet.charge, multiplet.name) for m, multiplet in in_deck_order)

    return name
