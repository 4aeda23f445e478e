"""Send small decks down the path that the solver takes above 10^8 determinants."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from xrsolve.fragment import fci
from xrsolve.optimize import memory, problem
from xrsolve.optimize.residual import projections, search

# Every size at which the solver changes its ways and that a system of 10^8 determinants is past.
THRESHOLDS = {
    problem: ("QUICK", "COSTLY"),
    search: ("SMALL", "HUGE"),
    memory: ("FEW_DETERMINANTS",),
    projections: ("LARGE_SECTOR", "LONG"),
    fci: ("ROUGH_FROM",),
}


class StronglyCoupled(BaseException):
    """The fragments are coupled so strongly that the search does not trust second order at any size.

    It is no Exception, which a job would turn into a failed point.
    """


@contextmanager
def as_if_costly():
    """Yield a list that gets, each time that the search judges rivals by second order, the number that it drops.

    A deck that cannot take this path raises StronglyCoupled, before time is spent on solving it.
    """
    dropped, drop, start = [], search.drop_by_second_order, search.Search.start

    def start_if_weak(self):
        if not self._is_costly:
            raise StronglyCoupled
        return start(self)

    with ExitStack() as stack:
        for module, names in THRESHOLDS.items():
            stack.enter_context(patch.multiple(module, **dict.fromkeys(names, 1)))
        stack.enter_context(patch.object(search, "drop_by_second_order", lambda *given: dropped.append(drop(*given))))
        stack.enter_context(patch.object(search.Search, "start", start_if_weak))
        yield dropped
