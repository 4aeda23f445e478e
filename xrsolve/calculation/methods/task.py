"""What a many-body method is given."""

from dataclasses import dataclass

from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.outcome import Addition
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.optimize.problem import Observer, Snapshot


@dataclass(frozen=True)
class Task:
    workspace: Workspace
    plan: Plan
    runner: Runner
    isolated: list[Isolated]  # in the deck's order
    whole: System | None  # in the standard order, for a method that solves it
    additions: dict[str, Addition]  # by the name of the interaction term
    observe: Observer  # hears of each iteration on the whole system
    start: Snapshot | None  # a checkpoint of those iterations
