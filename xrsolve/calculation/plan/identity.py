"""The identity of a calculation: all that decides its Hamiltonian and its roots, as plain data for its file.

A file is resumed only if its identity equals the deck's. So whatever is written here has to stay as releases wrote it.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

from xrsolve.integrals.molecule import CorePotential, Shell

MAY_CHANGE = ("title", "integrals", "ecp", "symmetry", "fcidump_notation")  # the basis's identity covers `ecp`
# Keys that older releases lack count only where they are in use.
NEWER_KEYS = ("counterpoise", "correction", "density_fitting", "dynamic_correlation", "components")
NEWER_XR_KEYS = ("multiplicity", "couplings")
NEWER_MANY_BODY_KEYS = ("polarization", "levels")
NEWER_DRESSING_KEYS = ("dipoles", "relax")


def deciding_keys(resolved: dict[str, Any]) -> dict[str, Any]:
    """A resolved deck without names, the host program and the solver's effort, which may change before a resume."""
    data = {key: value for key, value in resolved.items() if key not in MAY_CHANGE and (value or key not in NEWER_KEYS)}
    data["xr"] = {key: value for key, value in data["xr"].items() if value or key not in NEWER_XR_KEYS}
    data["many_body"] = {
        key: value for key, value in data["many_body"].items() if value or key not in NEWER_MANY_BODY_KEYS
    }
    del data["solver"]["max_iterations"], data["solver"]["adaptive"]
    if dressing := data.get("dynamic_correlation"):
        data["dynamic_correlation"] = {
            key: dressing[key] for key in dressing if dressing[key] or key not in NEWER_DRESSING_KEYS
        }
    for entry in [*data["fragments"], *([data["whole"]] if data.get("whole") else [])]:
        del entry["name"]
        if space := entry.get("active_space"):  # older files have a 1 where the default is `auto`
            space["average"] = space["average"] or 1
    return data


def basis_identity(shells: Mapping[str, tuple[Shell, ...]], potentials: Mapping[str, CorePotential]) -> dict[str, str]:
    """For each element, a short text that tells its basis functions and core potential from any others."""
    identity = {element: f"{len(basis)} shells, {_digest(repr(basis))}" for element, basis in shells.items()}
    for element, potential in potentials.items():
        spelled_out = f"Potential(electrons={potential.electrons!r}, terms={potential.terms!r})"
        identity[element] += f", core potential {_digest(spelled_out)}"
    return identity


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
