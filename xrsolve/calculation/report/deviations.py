"""Where a result is not the state that the deck describes: another total spin, or other charges."""

from collections.abc import Sequence

import numpy as np

from xrsolve.calculation.sites import Site
from xrsolve.deck.resolved import Deck
from xrsolve.errors import InputError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.optimize.problem import Solution
from xrsolve.xr.charges import charge_weights


def moved_charges(solution: Solution) -> tuple[tuple[int, ...], float] | None:
    """The fragments' relative charges that lead in the lowest root, and their weight; None if the deck's come close."""
    weights = charge_weights(solution.model, solution.roots.first(1))
    leading = max(weights, key=weights.__getitem__)
    as_in_deck = weights.get((0,) * len(leading), 0.0)
    return (leading, weights[leading]) if weights[leading] > 2 * as_in_deck else None


def higher_spin(solution: Solution) -> str | None:
    """The lowest root's spin in words, if it is higher than that of the fragments' aligned spins."""
    spin, square = np.subtract(*solution.model.hamiltonian.total) / 2, solution.spin_squares[0]
    if square < spin * (spin + 1) + 1:
        return None
    return f"<S²> = {square:.2f}, not {spin * (spin + 1):g} (multiplicity {np.sqrt(1 + 4 * square):.0f})"


def deviation_warnings(solution: Solution, sites: Sequence[Site], order: Sequence[int]) -> list[str]:
    """Warnings of another spin or other charges in the lowest root. `order` has the deck's numbers of the `sites`."""
    warnings = []
    aligned = 1 + np.subtract(*solution.model.hamiltonian.total)
    if spin := higher_spin(solution):
        warnings.append(
            f"the lowest root has another total spin than the deck's fragments couple to: {spin}. The interaction "
            f"energy is that of this state; `xr.multiplicity: {aligned}` asks for the deck's spin"
        )
    if moved := moved_charges(solution):
        charges, weight = moved
        changed = sorted((m, site.fragment, charge) for m, site, charge in zip(order, sites, charges) if charge)
        listed = ", ".join(
            f"{fragment.name} ({m}) has charge {fragment.charge + charge:+d}, not {fragment.charge:+d}"
            for m, fragment, charge in changed
        )
        warnings.append(
            f"electrons have moved between the fragments: in {weight:.0%} of the lowest root, "
            f"{listed.replace('+0', '0')}. The interaction energy still counts from the fragments at the deck's "
            "charges, so it includes the energy of that charge transfer and does not vanish at long range"
        )
    return warnings


def asymptote_warnings(deck: Deck, isolated: Sequence[FragmentFCI]) -> list[str]:
    """A warning for each fragment whose lowest state has a higher spin than the deck gives it.

    Without `xr.multiplicity`, a fragment's multiplicity fixes only the projection of its spin.
    """
    warnings = (
        f"fragment {fragment.name}: on its own, its lowest state has multiplicity {fci.multiplicity}, not "
        f"{fragment.multiplicity}, and the interaction energy counts from that; `xr.multiplicity` holds it to the "
        "deck's"
        for fragment, fci in zip(deck.fragments, isolated)
        if not deck.keys.xr.multiplicity and fci.multiplicity != fragment.multiplicity
    )
    return list(dict.fromkeys(warnings))


def check_single_reference(solution: Solution) -> None:
    """Refuse a root that coupled cluster on the deck's determinant does not describe."""
    elsewhere = "its electrons on other fragments than the deck says" if moved_charges(solution) else None
    if deviation := higher_spin(solution) or elsewhere:
        energy = solution.model.hamiltonian.constant + solution.roots.energies[0]
        raise InputError(
            f"correction: XR's lowest root ({energy:.9f} Eh) has {deviation}, so the determinant of the fragments' own "
            "charges and spins cannot describe it; change those, or drop the correction"
        )
