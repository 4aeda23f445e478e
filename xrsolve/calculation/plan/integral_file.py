"""The FCIDUMP file that a deck names, checked against the deck's fragments."""

import numpy as np

from xrsolve.calculation.systems.shared_orbitals import SharedOrbitals
from xrsolve.deck.fragment import high_spin
from xrsolve.deck.resolved import Deck
from xrsolve.integrals.fcidump import Fcidump, read_fcidump

OVERLAPPING = 0.1  # of an exchange integral to the Coulomb integral; localized orbitals at a contact have 0.01


def read_integral_file(deck: Deck) -> SharedOrbitals:
    """The file's integrals. Raises InputError unless the fragments share out exactly its orbitals and electrons."""
    with deck.source.at(("fcidump",)):
        dump = read_fcidump(deck.folder / str(deck.keys.fcidump), deck.keys.fcidump_notation)
    count = len(dump.integrals.overlap)
    listed = {number for fragment in deck.fragments for number in fragment.listed}
    missing = sorted(set(range(1, count + 1)) - listed)
    electrons = sum(fragment.listed_electrons for fragment in deck.fragments)
    if max(listed) > count:
        cause = f"orbital {max(listed)} is named, and the file has only NORB = {count}"
    elif missing:
        cause = f"orbital {missing[0]} is in no fragment ({len(missing)} of NORB = {count} are left out)"
    elif electrons != dump.electrons:
        cause = f"their electrons add up to {electrons}, and the file has NELEC = {dump.electrons}"
    else:
        return SharedOrbitals(dump.integrals, (*dump.doubts, *_spin_warnings(deck, dump), *_place_warnings(deck, dump)))
    raise deck.source.error(("fragments",), cause)


def _spin_warnings(deck: Deck, dump: Fcidump) -> list[str]:
    """A warning if the file was written for another spin than the deck is going to use."""
    unpaired = high_spin(deck.fragments) - 1
    if deck.keys.xr.multiplicity or dump.unpaired == unpaired:
        return []
    return [
        f"the file has MS2 = {dump.unpaired}, but the deck's fragments make {unpaired}, which is used; set "
        "their `multiplicity`, or `xr.multiplicity`"
    ]


def _place_warnings(deck: Deck, dump: Fcidump) -> list[str]:
    """A warning if two orbitals of different fragments lie in the same place, as their exchange integral shows."""
    owners = np.empty(len(dump.integrals.overlap), int)
    for m, fragment in enumerate(deck.fragments):
        owners[np.subtract(fragment.listed, 1)] = m
    exchange = np.einsum("pqqp->pq", dump.integrals.two_body)
    coulomb = np.einsum("ppqq->pq", dump.integrals.two_body)
    excess = (exchange - OVERLAPPING * np.abs(coulomb)) * (owners[:, None] != owners)
    if excess.max() <= 1e-6:
        return []
    first, second = sorted(1 + index for index in np.unravel_index(np.argmax(excess), excess.shape))
    return [
        f"orbitals {first} and {second} are of different fragments but lie in the same place, so XR may need many "
        "states; check that the orbitals are localized and listed with the right fragments"
    ]
