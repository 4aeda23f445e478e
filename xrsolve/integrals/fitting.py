"""PySCF's density fitting, made to use the low rank of the densities that an ROHF or a CASSCF asks about."""

from typing import Any

import numpy as np
from pyscf import df, lib

NEGLIGIBLE = 1e-13  # of the largest eigenvalue


class LowRankFitting(df.DF):
    """PySCF builds K of a general density in functions^3 operations for each auxiliary function.

    Written as a difference of two sets of occupied orbitals, the density takes functions^2 times its rank.
    """

    def get_jk(self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *more: Any, **keys: Any) -> Any:
        densities = np.reshape(dm, (-1, *np.shape(dm)[-2:]))
        if len(densities) == 2 and np.ndim(getattr(dm, "mo_occ", 0)) == 1 and with_j and with_k:
            shells = np.array([dm.mo_occ == 1, dm.mo_occ == 2], float)  # an ROHF's, whose spins share the closed one
            parts = lib.tag_array([dm[0] - dm[1], dm[1]], mo_coeff=np.array([dm.mo_coeff] * 2), mo_occ=shells)
            found = super().get_jk(parts, 1, with_j, with_k, *more, **keys)
            return tuple(np.array([single + closed, closed]) for single, closed in found)
        if hasattr(dm, "mo_coeff") or not (with_j and with_k) or np.abs(densities - densities.mT).max() > NEGLIGIBLE:
            return super().get_jk(dm, hermi, with_j, with_k, *more, **keys)
        values, vectors = np.linalg.eigh(densities)
        values[np.abs(values) < NEGLIGIBLE * np.abs(values).max()] = 0.0
        filled, orbitals = np.vstack([values, -values]).clip(0), np.vstack([vectors, vectors])
        parts = lib.tag_array(orbitals * filled[:, None] @ orbitals.mT, mo_coeff=orbitals, mo_occ=filled)
        found = super().get_jk(parts, 1, with_j, with_k, *more, **keys)
        return tuple(np.subtract(*np.split(own, 2)).reshape(np.shape(dm)) for own in found)
