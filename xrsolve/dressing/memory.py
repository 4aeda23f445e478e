"""How much memory a dressing takes."""

from collections.abc import Sequence

from xrsolve.dressing.second_order import BLOCK_ELEMENTS
from xrsolve.integrals.molecule import Molecule

BLOCK_COPIES = 12  # of a block of integrals, as amplitudes and their temporaries, on two threads


def dressing_bytes(molecule: Molecule, inactive: int, actives: Sequence[int]) -> tuple[float, float]:
    """What has to be in memory, and the integrals, which can wait on disk. `actives` counts by fragment."""
    functions, active, cartesian = molecule.functions, sum(actives), molecule.cartesian
    auxiliary = sum(shell.size(cartesian) for symbol in molecule.symbols for shell in molecule.fitting.get(symbol, ()))
    pairs = (inactive + active) * functions
    cumulants = sum(count**6 for count in actives) + 3 * max(actives) ** 6
    largest_block = max(min(BLOCK_ELEMENTS, pairs**2), active * functions**2)
    working = 3 * auxiliary**2 + BLOCK_COPIES * largest_block + 6 * functions * active**3 + 12 * active**4
    return 8.0 * (cumulants + working), 8.0 * pairs * (auxiliary or pairs)
