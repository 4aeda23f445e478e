"""A deck's fragments as sites: at their places, with their basis and their number of orbitals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.deck.fragment import Fragment
from xrsolve.deck.resolved import Deck
from xrsolve.integrals.molden import MoldenFile, read_molden
from xrsolve.integrals.molecule import CorePotential, Shell
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.guess import occupied_from
from xrsolve.orbitals.targets import expected_orbitals

Shells = dict[str, tuple[Shell, ...]]  # by element


def read_guesses(deck: Deck) -> dict[str, MoldenFile]:
    """The Molden files from which the SCFs of a deck's molecules start, by their names in the deck."""
    files = {}
    for m, fragment in enumerate(deck.fragments):
        if fragment.scf and (name := fragment.scf.guess) is not None and name not in files:
            with deck.source.at((*deck.path_of(m), "scf", "guess")):
                files[name] = read_molden(deck.folder / name)
    return files


def molecule_sites(
    deck: Deck, shells: Shells, potentials: dict[str, CorePotential], fitting: Shells, files: Mapping[str, MoldenFile]
) -> list[Site]:
    """The sites of a deck whose fragments are molecules. An active space not yet chosen has its expected size.

    `files` are those of `read_guesses`.
    """
    sites = []
    expected: dict[tuple, int] = {}  # by shape
    guesses: dict[tuple, Array] = {}  # likewise
    for m, (fragment, positions) in enumerate(zip(deck.fragments, deck.positions())):
        elements = dict.fromkeys(atom.symbol for atom in fragment.atoms)
        site = Site(
            fragment,
            np.array(positions),
            shells={element: shells[element] for element in elements},
            cartesian=deck.keys.cartesian,
            orbitals=_valence_orbitals(deck, m, shells),
            potentials={element: potential for element, potential in potentials.items() if element in elements},
            fitting=fitting,
        )
        if fragment.active_space and fragment.active_orbitals is None:
            if site.shape not in expected:
                with deck.source.at((*deck.path_of(m), "active_space")):
                    unpaired = fragment.multiplicity - 1
                    expected[site.shape] = expected_orbitals(molecule_of([site]), fragment.active_space, unpaired)
            site = replace(site, orbitals=expected[site.shape])
        if fragment.scf and (name := fragment.scf.guess) and name in files:
            if site.shape not in guesses:
                with deck.source.at((*deck.path_of(m), "scf", "guess")):
                    guesses[site.shape] = occupied_from(files[name], molecule_of([site]), fragment.electrons)
            site = replace(site, guess=guesses[site.shape])
        sites.append(site)
    return sites


def share_sites(deck: Deck, positions: Array) -> list[Site]:
    """The sites of fragments that share one set of orbitals. `positions` are those of the molecule's atoms, if any."""
    return [
        Site(fragment, positions[[atom - 1 for atom in fragment.members]], {}, False, len(fragment.listed), {})
        for fragment in deck.fragments
    ]


def expected_shares(deck: Deck, molecule: Site) -> tuple[Fragment, ...]:
    """The parts of one molecule before its SCF: half-filled orbitals, in proportion to each part's heavy atoms."""
    heavy = np.array([sum(molecule.symbols[atom - 1] != "H" for atom in part.members) or 1 for part in deck.fragments])
    ends = np.round(np.cumsum([0, *heavy]) * molecule.orbitals / heavy.sum())
    counts = np.diff(ends).astype(int).clip(1).tolist()
    return tuple(
        replace(part, listed=tuple(range(count)), listed_electrons=count, multiplicity=1 + count % 2)
        for part, count in zip(deck.fragments, counts)
    )


def _valence_orbitals(deck: Deck, m: int, shells: Shells) -> int:
    """The orbitals that molecule m uses beyond its core. Raises InputError if the basis or they are too few."""
    fragment, path, error = deck.fragments[m], deck.path_of(m), deck.source.error
    functions = sum(shell.size(deck.keys.cartesian) for atom in fragment.atoms for shell in shells[atom.symbol])
    available = functions - fragment.frozen_core
    if fragment.electrons[0] > functions or not (available or fragment.is_empty):
        raise error(path, f"the basis has only {functions} functions here, too few for the electrons and core")
    orbitals = available if fragment.active_orbitals is None else fragment.active_orbitals
    if orbitals > available:
        raise error((*path, "active_orbitals"), f"the basis has only {available} orbitals beyond the core")
    if orbitals < fragment.sector[0]:
        raise error((*path, "active_orbitals"), f"the valence electrons need at least {fragment.sector[0]} orbitals")
    return orbitals
