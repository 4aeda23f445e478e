"""The solver's settings that a deck's keys come to."""

from collections.abc import Sequence
from dataclasses import replace

from xrsolve.calculation.sites import Site
from xrsolve.deck.schema import DeckKeys
from xrsolve.fragment.determinants import sector_size
from xrsolve.optimize.problem import Settings, Thresholds
from xrsolve.optimize.residual.precision import PRECISION

TOLERANCE_PER_FILTER = 20.0  # hartree; converging beyond a few percent of the filter's own error is wasted
LARGE_GROUP = 1e7  # determinants; a smaller group of an aggregate is quick at any filter
GROUP_FILTER = 1e-6  # its error of about a meV is below that of the sum over groups
# Hartree. That filter moves the roots of a group up and down by half as much from step to step, as it trades one light
# state for another, so further steps gain nothing.
GROUP_TOLERANCE = 5e-5


def solver_settings(keys: DeckKeys, memory: float) -> Settings:
    """The settings for a deck's `xr`, `solver` and `screening`, with `memory` bytes to use."""
    solver = keys.solver
    tolerance = solver.tolerance
    if solver.method == "residual" and not solver.adaptive and "tolerance" not in solver.model_fields_set:
        tolerance = max(tolerance, TOLERANCE_PER_FILTER * solver.filter)
    return Settings(
        **solver.model_dump(exclude={"filter_vectors", "adaptive", "tolerance"}),
        tolerance=tolerance,
        precision=PRECISION if solver.adaptive else None,
        orthonormal=keys.orthonormal,
        symmetry=keys.symmetry,
        single_reference=keys.correction is not None,
        both_vectors=solver.filter_vectors == "both",
        roots=keys.xr.roots,
        charges=None if keys.xr.charges == "auto" else keys.xr.charges,
        screening=Thresholds(**keys.screening.model_dump()) if keys.screening else None,
        memory=memory,
    )


def loosened_for_large_group(settings: Settings, sites: Sequence[Site]) -> Settings:
    """The settings for a group of an aggregate: a loose filter if the group is large and the deck has set none."""
    alpha, beta = map(sum, zip(*(site.fragment.sector for site in sites)))
    determinants = sector_size(sum(site.orbitals for site in sites), (alpha, beta))
    if determinants <= LARGE_GROUP or settings.precision is None:
        return settings
    return replace(settings, precision=None, filter=GROUP_FILTER, tolerance=max(settings.tolerance, GROUP_TOLERANCE))
