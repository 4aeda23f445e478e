"""The refusal of keys that are each valid, but cannot go together."""

from xrsolve.deck.fragment import high_spin
from xrsolve.deck.resolved import Deck

MOST_MOLECULES = 2000  # of `excitons`, whose singlets all couple to each other, so that memory grows as their square


def check_combinations(deck: Deck) -> None:
    """Raise an InputError, at the key to be changed, for the first combination of keys that cannot be computed."""
    _check_average(deck)
    _check_dressing(deck)
    _check_vibrations(deck)
    _check_crystal(deck)
    _check_single_fragment(deck)
    _check_excitons(deck)
    _check_methods(deck)
    _check_neighbours(deck)
    _check_multiplicities(deck)


def _check_average(deck: Deck) -> None:
    """Refuse an `average` that nothing would use."""
    if deck.keys.dynamic_correlation is not None:
        return
    molecules = deck.molecule or deck  # with `whole`, the active space is that of the one molecule
    for m, fragment in enumerate(molecules.fragments):
        space = fragment.active_space
        if space and (space.average or 1) > 1 and not space.optimize:
            cause = "`average` is for the CASSCF, which `optimize: false` leaves out, or for `dynamic_correlation`"
            raise deck.source.error((*molecules.path_of(m), "active_space"), cause)


def _check_dressing(deck: Deck) -> None:
    """Refuse `dynamic_correlation` where it is not defined, or has nothing to add."""
    keys = deck.keys
    if keys.dynamic_correlation is None:
        return
    if keys.solver.method != "residual":
        cause = f"solver.method {keys.solver.method} is the paper's, which is defined for plain integrals; drop it"
    elif not keys.method.exact_groups:
        cause = (
            f"{keys.method.name} joins all pairs through the same fragment Hamiltonians, but each pair dresses those "
            "in its own way; use many_body.method direct or increments"
        )
    elif not keys.whole and not any(fragment.active_space or fragment.active_orbitals for fragment in deck.fragments):
        cause = "no fragment has an active_space, so XR already correlates all valence electrons in the whole basis"
    else:
        return
    raise deck.source.error(("dynamic_correlation",), cause)


def _check_vibrations(deck: Deck) -> None:
    """Refuse `vibrations` where there is no exciton model of separate molecules, or if they are given only in part."""
    keys = deck.keys
    if keys.vibrations is None:
        return
    if not keys.separable or not deck.chromophores:
        cause = "this needs separate molecules, at least one of which has states of its own"
    elif not keys.method.model_space:
        cause = f"they enter the model of many_body.method excitons, and {keys.method.name} has none"
    elif bool(keys.vibrations.frequency) != bool(keys.vibrations.huang_rhys):
        cause = "give both `frequency` and `huang_rhys`, or neither to have them computed"
    elif any(fragment.carrier for fragment in deck.fragments):
        cause = "they are those of closed shells; put the charge under many_body.charge, and not on a fragment"
    else:
        return
    raise deck.source.error(("vibrations",), cause)


def _check_crystal(deck: Deck) -> None:
    """Refuse what an infinite crystal does not have."""
    keys = deck.keys
    if not keys.lattice:
        return
    advice = "is not available for an infinite crystal; cut out a piece by `cells` in place of `periodic`"
    unavailable: dict[tuple[str, ...], object] = {
        ("many_body", "method"): not keys.method.model_space,
        ("many_body", "bodies"): keys.many_body.bodies != 2,
        **{
            (key,): getattr(keys, key)
            for key in ("fcidump", "whole", "references", "counterpoise", "correction", "components")
        },
    }
    for path, is_asked in unavailable.items():
        if is_asked:
            raise deck.source.error(path, f"this {advice}")
    if sum(fragment.charge for fragment in deck.fragments) or any(fragment.carrier for fragment in deck.fragments):
        cause = (
            "the cell of an infinite crystal must be neutral, and of closed shells; for a carrier set many_body.charge"
        )
        raise deck.source.error(("fragments",), cause)


def _check_single_fragment(deck: Deck) -> None:
    """Refuse, for one fragment alone, the keys that describe how several interact."""
    if deck.has_neighbours:
        return
    keys = deck.keys
    has_default = {
        ("solver", "method"): keys.solver.method == "residual",
        ("many_body", "method"): keys.method.solves_whole or keys.vibrations is not None,
        ("xr", "order"): keys.xr.order == (0,),
    }
    for path, is_default in has_default.items():
        if not is_default:
            raise deck.source.error(path, "this needs at least two fragments; one alone is solved by its own FCI")


def _check_excitons(deck: Deck) -> None:
    """Refuse the keys of `excitons` with another method, and an aggregate that its model space cannot describe."""
    keys = deck.keys
    error = deck.source.error
    if not keys.method.model_space:
        for key in ("states", "charge", "levels"):
            if key in keys.many_body.model_fields_set:
                raise error(("many_body", key), f"this key is for the method excitons, not {keys.method.name}")
        return
    if not keys.orthonormal:
        cause = "excitons solves its groups exactly, so it needs the default solver, `xr.order` and `xr.charges`"
        raise error(("many_body", "method"), cause)
    if len(deck.fragments) > MOST_MOLECULES:
        raise error(
            ("fragments",), f"{len(deck.fragments)} molecules are past the limit of {MOST_MOLECULES} of excitons"
        )
    for m, fragment in enumerate(deck.fragments):
        if fragment.multiplicity > 1 and not fragment.carrier:
            cause = (
                f"excitons needs closed shells, or one of them with a `charge`, and {fragment.name} has the "
                f"multiplicity {fragment.multiplicity}; use many_body.method direct"
            )
            raise error(("fragments", m), cause)
    if abs(keys.many_body.charge) + sum(abs(fragment.carrier) for fragment in deck.fragments) > 1:
        raise error(("fragments",), "excitons takes only one hole or extra electron; use many_body.method direct")
    if deck.carrier and keys.many_body.states.ions == 0:
        raise error(("many_body", "states", "ions"), "a charged aggregate needs at least one state of the ion")
    if keys.many_body.charge and (keys.references or keys.correction):
        raise error(("many_body", "charge"), "references and the correction need the charge on one of the fragments")
    if keys.whole and not deck.fragments[0].listed:  # the fragments' spins are not known yet
        return
    possible = _exciton_multiplicities(deck)
    impossible = set(keys.xr.multiplicity) - set(possible)
    if impossible:
        listed = ", ".join(map(str, possible))
        raise deck.multiplicity_error(f"the products of many_body.states make only {listed}, not {min(impossible)}")


def _exciton_multiplicities(deck: Deck) -> list[int]:
    """The multiplicities that the model space of `excitons` has."""
    if deck.carrier:
        return [2]
    states = deck.keys.many_body.states
    multiplicities = [1]
    if states.triplets != 0 or states.ions != 0:  # a cation and an anion can couple to a triplet too
        multiplicities.append(3)
    if states.has_pairs:
        multiplicities.append(5)
    return multiplicities


def _check_methods(deck: Deck) -> None:
    """Refuse what the many-body method, the solver or the correction does not support."""
    keys = deck.keys
    error = deck.source.error
    method = keys.method.name
    largest = keys.method.largest_group(len(deck.fragments), keys.many_body.bodies)
    advice = "for more fragments use many_body.method xr2-ccsd, or increments with bodies: 2"
    if largest > 2 and keys.solver.method != "residual":
        raise error(("solver", "method"), f"{keys.solver.method} works on pairs only; {advice}")
    if largest > 2 and keys.xr.order != (0,):
        raise error(("xr", "order"), f"orders above 0 work on pairs only; {advice}")
    if keys.xr.roots > 1 and not keys.method.excited_states:
        raise error(("xr", "roots"), f"{method} gives the ground state only; use many_body.method direct or excitons")
    if keys.xr.couplings and not keys.method.excited_states:
        raise error(("xr", "couplings"), f"{method} gives the ground state only; use many_body.method direct")
    for key in ("counterpoise", "correction"):
        if getattr(keys, key) and not keys.method.exact_groups:
            cause = "has only the isolated pairs' interactions, so no one basis or Hamiltonian holds for the whole"
            raise error((key,), f"{method} {cause}; use many_body.method direct or increments")
    if keys.correction and keys.xr.roots > 1:
        cause = f"{keys.correction.method} describes the lowest state only, and xr.roots asks for {keys.xr.roots}"
        raise error(("correction",), cause)
    if keys.solver.method not in ("residual", "optimal") and not keys.solver.initial_states.get(0):
        raise error(("solver", "initial_states"), "needs at least one state of charge 0")
    if keys.whole and deck.molecule and deck.molecule.fragments[0].is_empty:
        raise error(
            ("whole", "active_space"), "an empty space has no orbitals to share; give the molecule as one fragment"
        )
    if keys.references and all(fragment.is_empty for fragment in deck.fragments):
        raise error(("references",), "they correlate the active orbitals, and there are none; use `correction`")
    if any(fragment.is_empty for fragment in deck.fragments) and not keys.orthonormal:
        cause = (
            "a fragment with `active_space: empty` needs the default solver, `xr.order` and `xr.charges`, and not XR2"
        )
        raise error(("fragments",), cause)
    if not keys.whole and not any(sum(fragment.sector) for fragment in deck.fragments):
        raise error(("fragments",), "there are no valence electrons to correlate")


def _check_neighbours(deck: Deck) -> None:
    """Refuse `polarization` and `components` where there are no separate molecules for them to work on."""
    keys, error = deck.keys, deck.source.error
    has_molecules = keys.separable and deck.has_neighbours
    if keys.many_body.polarization and not has_molecules:
        raise error(("many_body", "polarization"), "this needs two or more separate molecules")
    if keys.many_body.polarization and (keys.method.solves_whole or not keys.orthonormal):
        cause = "this adds what groups leave out; use many_body.method excitons or increments, with the default solver"
        raise error(("many_body", "polarization"), cause)
    if keys.components and not (has_molecules and keys.dynamic_correlation and keys.orthonormal):
        raise error(("components",), "this needs two or more separate molecules, with dynamic_correlation")
    if keys.components and keys.many_body.charge:
        raise error(("components",), "this needs the charge on one of the fragments, and not under many_body")


def _check_multiplicities(deck: Deck) -> None:
    """Refuse total spins that the method cannot select. Which the electrons can make is known only with the basis."""
    keys = deck.keys
    wanted = keys.xr.multiplicity
    if not wanted:
        return
    method = keys.many_body.method
    aligned = high_spin(deck.fragments)
    if keys.solver.method != "residual":
        cause = f"solver.method {keys.solver.method} cannot select a total spin; use the default solver"
    elif keys.method.spins == "none":
        cause = f"{method} cannot select a total spin; use many_body.method direct"
    elif keys.method.spins == "aligned" and wanted != (aligned,):
        cause = f"{method} aligns the fragments' spins, which makes {aligned}; use many_body.method direct"
    elif keys.correction and wanted != (aligned,):
        cause = (
            f"the correction's one determinant has the fragments' spins aligned, which makes {aligned}; drop the "
            "correction"
        )
    else:
        return
    raise deck.multiplicity_error(cause)
