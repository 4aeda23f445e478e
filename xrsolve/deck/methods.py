"""The many-body methods, and what each of them supports. `calculation/methods/table.py` says how each is run."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    """A value of `many_body.method`: a way to get the system's states from groups of its fragments."""

    name: str
    groups: Literal["whole", "bodies", "pairs"]  # what it solves together: all, up to `many_body.bodies`, or two
    excited_states: bool  # whether it gives several roots, and their couplings
    spins: Literal["any", "aligned", "none"]  # the total spins that it can select
    exact_groups: bool  # whether it solves each group's full Hamiltonian, which can then be mixed, dressed or corrected
    model_space: bool = False  # whether its roots are those of a Hamiltonian over the products of a few states

    @property
    def solves_whole(self) -> bool:
        """Whether all fragments are solved together, as one group."""
        return self.groups == "whole"

    def largest_group(self, fragments: int, bodies: int) -> int:
        """The most fragments that are solved together, in a system of `fragments` with `many_body.bodies`."""
        return {"whole": fragments, "bodies": min(bodies, fragments), "pairs": 2}[self.groups]


DIRECT = Method("direct", "whole", excited_states=True, spins="any", exact_groups=True)
INCREMENTS = Method("increments", "bodies", excited_states=False, spins="aligned", exact_groups=True)
EXCITONS = Method("excitons", "bodies", excited_states=True, spins="any", exact_groups=True, model_space=True)
XR2_CCSD = Method("xr2-ccsd", "pairs", excited_states=False, spins="none", exact_groups=False)
XR2_FCI = Method("xr2-fci", "pairs", excited_states=False, spins="none", exact_groups=False)

METHODS = {method.name: method for method in (DIRECT, INCREMENTS, EXCITONS, XR2_CCSD, XR2_FCI)}
