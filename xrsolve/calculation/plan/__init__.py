"""A deck turned into what the solvers take: a `Plan` before its orbitals are known, and a `PreparedPlan` after."""

from xrsolve.calculation.plan.plan import Plan
from xrsolve.calculation.plan.prepared import PreparedPlan

__all__ = ["Plan", "PreparedPlan"]
