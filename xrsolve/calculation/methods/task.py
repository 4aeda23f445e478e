"""What a many-body method is given."""

from dataclasses import dataclass

from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import PreparedPlan
from xrsolve.calculation.report.outcome import Addition
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.optimize.problem import Observer, Snapshot


@dataclass(frozen=True)
class Task:
    """One prepared geometry, and the means to solve it."""

    workspace: Workspace
    plan: PreparedPlan
    runner: Runner
    isolated: list[Isolated]  # in the deck's order
    system: System | None  # of all fragments in the standard order, for a method that solves them together
    additions: dict[str, Addition]  # by the name of the interaction term
    observe: Observer  # hears of each iteration on that system
    start: Snapshot | None  # a checkpoint of those iterations
