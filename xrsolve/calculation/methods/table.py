"""How each many-body method is run. `deck/methods.py` says what each supports."""

from collections.abc import Callable

from xrsolve.calculation.methods.excitons.run import run_excitons
from xrsolve.calculation.methods.increments import run_increments
from xrsolve.calculation.methods.multiplicities import run_multiplicities
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.methods.xr2 import run_xr2_ccsd, run_xr2_fci
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.deck.methods import DIRECT, EXCITONS, INCREMENTS, XR2_CCSD, XR2_FCI, Method

RUN: dict[Method, Callable[[Task], Outcome]] = {
    DIRECT: run_multiplicities,
    INCREMENTS: run_increments,
    EXCITONS: run_excitons,
    XR2_CCSD: run_xr2_ccsd,
    XR2_FCI: run_xr2_fci,
}
