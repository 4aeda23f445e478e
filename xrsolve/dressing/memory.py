"""An estimate of the memory that a dressing takes, made before any integral is computed."""

from collections.abc import Sequence

from xrsolve.dressing.amplitudes import BLOCK_ELEMENTS
from xrsolve.integrals.molecule import Molecule

BLOCK_COPIES = 12  # arrays of a block's size that exist at once, as amplitudes and their temporaries, on two threads


def dressing_bytes(molecule: Molecule, inactive: int, actives: Sequence[int]) -> tuple[float, float]:
    """The bytes that have to be in memory, and those of the integrals, which can wait on disk.

    `inactive` is the number of inactive orbitals, and `actives` has the number of active ones in each fragment.
    """
    functions = molecule.functions
    active = sum(actives)
    fitting_shells = (shell for symbol in molecule.symbols for shell in molecule.fitting.get(symbol, ()))
    auxiliary = sum(shell.size(molecule.cartesian) for shell in fitting_shells)
    pairs = (inactive + active) * functions  # (i, a)
    cumulants = sum(count**6 for count in actives) + 3 * max(actives) ** 6  # with the temporaries of the largest
    fitting_metric = 3 * auxiliary**2
    blocks = BLOCK_COPIES * max(min(BLOCK_ELEMENTS, pairs**2), active * functions**2)
    collected_rows = 6 * functions * active**3  # of the classes c and v
    operators = 12 * active**4
    working = fitting_metric + blocks + collected_rows + operators
    integrals = pairs * auxiliary if auxiliary else pairs**2
    return 8.0 * (cumulants + working), 8.0 * integrals
