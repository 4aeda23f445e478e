"""Where the electrons of a root are."""

from collections import defaultdict

from xrsolve.xr.eigen import Roots
from xrsolve.xr.model import Model


def charge_weights(model: Model, roots: Roots, root: int) -> dict[tuple[int, ...], float]:
    """<left| P |right> for the projector P on each set of charges, which count from the fragments' own."""
    weights: dict[tuple[int, ...], float] = defaultdict(float)
    for block, span in model.basis.spans.items():
        charges = tuple(sum(own) - sum(sector) for own, sector in zip(model.hamiltonian.sectors, block))
        weights[charges] += float(roots.left[root, span] @ roots.right[root, span])
    return dict(weights)
