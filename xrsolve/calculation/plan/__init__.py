"""A deck turned into what the solvers take."""

from xrsolve.calculation.plan.plan import Plan

__all__ = ["Plan"]
