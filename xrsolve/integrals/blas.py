"""Load PySCF with BLAS kernels that suit the processor.

PySCF's wheels bundle an OpenBLAS from 2018, which takes later processors for ancient ones and then multiplies at a
third of the speed. NumPy's is current, so it is asked what the processor can do.
"""

import os

import numpy as np  # noqa: F401 (its BLAS and SciPy's have to choose their kernels before the variable is set)
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info

VARIABLE = "OPENBLAS_CORETYPE"
WITH_AVX2 = {"Haswell", "Zen", "SkylakeX", "Cooperlake", "SapphireRapids"}


def load_pyscf() -> None:
    """Import PySCF with AVX2 kernels, if the processor has them and the user has chosen no others.

    This has no effect if PySCF has been imported before.
    """
    if VARIABLE in os.environ:
        return
    if any(library.get("architecture") in WITH_AVX2 for library in threadpool_info()):
        os.environ[VARIABLE] = "Haswell"
        try:
            import pyscf  # noqa: F401
        finally:
            del os.environ[VARIABLE]
