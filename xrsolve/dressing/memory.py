"""The memory that a dressing takes, estimated before any integral is made; and which third orders count as large."""

from collections.abc import Sequence

import numpy as np

from xrsolve.dressing.amplitudes import BLOCK_ELEMENTS
from xrsolve.integrals.fitted_repulsion import auxiliary_count, fitted_bytes
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import chemical_core

BLOCK_COPIES = 10  # arrays of a block's size that exist at once, as amplitudes and their temporaries, on two threads
AMPLITUDE_COPIES = 7  # arrays of all doubles that the third order has at once, with the temporaries of a product
CHOLESKY_RANK = 20  # the most factors that exact integrals need for each basis function
KEPT_FOR_EACH_HOLE = 5  # particles; the frozen natural orbitals of a large basis were seen to leave 7 to 11
LARGE_AMPLITUDES = 3e6  # double excitations; with fewer, the third order takes only seconds without any approximation


def third_order_bytes(molecule: Molecule, holes: int, particles: int, precision: type) -> float:
    """The bytes that the third order holds for so many holes and particles: its amplitudes, and all factors."""
    itemsize = np.dtype(precision).itemsize
    orbitals, functions = holes + particles, molecule.functions
    if molecule.fitting:
        auxiliary = auxiliary_count(molecule)
        # The factors as triangles in double precision and as squares, and three copies of the metric.
        making_factors = auxiliary * ((4.0 + itemsize) * orbitals**2 + 24.0 * auxiliary)
    else:
        auxiliary = CHOLESKY_RANK * functions
        # All integrals beside their factors, and then four copies of those as they are transformed.
        making_factors = max(2.0 * functions**4 + 8.0 * auxiliary * functions**2, 32.0 * auxiliary * functions**2)
    commuting = itemsize * (AMPLITUDE_COPIES * (holes * particles) ** 2 + 2.0 * auxiliary * orbitals**2)
    return max(making_factors, commuting) + 8.0 * BLOCK_COPIES * min(BLOCK_ELEMENTS, (holes * particles) ** 2)


def least_third_order_bytes(molecule: Molecule, inactive: int, active: int) -> float:
    """`third_order_bytes` before the orbitals are known, if as many virtual ones are frozen as can be expected."""
    holes, particles = max(inactive - chemical_core(molecule), 0) + active, molecule.functions - inactive
    precision = third_order_precision(molecule, holes, particles)
    if is_large_for_third_order(molecule, holes, particles):
        particles = min(particles, KEPT_FOR_EACH_HOLE * holes)
    return third_order_bytes(molecule, holes, particles, precision)


def is_large_for_third_order(molecule: Molecule, holes: int, particles: int) -> bool:
    """Whether the third order gets frozen natural orbitals and single precision. Exact integrals never do."""
    return bool(molecule.fitting) and (holes * particles) ** 2 >= LARGE_AMPLITUDES


def third_order_precision(molecule: Molecule, holes: int, particles: int) -> type:
    """The type of number for the third order's large arrays, by its size before any orbital is frozen."""
    return np.float32 if is_large_for_third_order(molecule, holes, particles) else np.float64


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
