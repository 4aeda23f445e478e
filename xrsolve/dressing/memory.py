"""An estimate of the memory that a dressing takes, made before any integral is computed."""

from collections.abc import Sequence

from xrsolve.dressing.amplitudes import BLOCK_ELEMENTS
from xrsolve.integrals.fitted_repulsion import fitted_bytes
from xrsolve.integrals.molecule import Molecule

BLOCK_COPIES = 10  # arrays of a block's size that exist at once, as amplitudes and their temporaries, on two threads


def dressing_bytes(molecule: Molecule, inactive: int, actives: Sequence[int]) -> tuple[float, float]:
    """The bytes that have to be in memory, and those of the integrals, which can wait on disk or be made again.

    `inactive` is the number of inactive orbitals, and `actives` has the number of active ones in each fragment.
    """
    functions = molecule.functions
    active = sum(actives)
    pairs = (inactive + active) * functions  # (i, a)
    cumulants = sum(count**6 for count in actives) + 3 * max(actives) ** 6  # with the temporaries of the largest
    blocks = BLOCK_COPIES * max(min(BLOCK_ELEMENTS, pairs**2), active * functions**2)
    collected_rows = 6 * functions * active**3  # of the classes c and v
    operators = 12 * active**4
    held, integrals = fitted_bytes(molecule, inactive, active) if molecule.fitting else (0.0, 8.0 * pairs**2)
    return 8.0 * (cumulants + blocks + collected_rows + operators) + held, integrals
