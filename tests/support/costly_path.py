"""Send small decks down the path that the solver takes above 10^8 determinants."""

from contextlib import contextmanager
from unittest.mock import patch

from strategies import with_strategy

from xrsolve.fragment import fci
from xrsolve.optimize.residual import search
from xrsolve.optimize.strategy import COSTLY


class StronglyCoupled(BaseException):
    """The fragments are coupled so strongly that the search does not trust second order at any size.

    It is no Exception, which a job would turn into a failed point.
    """


@contextmanager
def as_if_costly():
    """Yield a list that gets, each time that the search judges rivals by second order, the number that it drops.

    The fragments count as large too: their eigenstates are found roughly, and their residuals in single precision and
    without the light states. A deck that cannot take this path raises StronglyCoupled, before it is solved.
    """
    dropped = []
    drop = search.drop_by_second_order
    start = search.Search.start

    def counted_drop(*arguments):
        dropped.append(drop(*arguments))

    def start_if_weak(self):
        if not self.judges_by_second_order:
            raise StronglyCoupled
        return start(self)

    with (
        with_strategy(COSTLY + 1, large_sector=1, single_precision_coefficients=1),
        patch.object(fci, "ROUGH_FROM", 1),
        patch.object(search, "drop_by_second_order", counted_drop),
        patch.object(search.Search, "start", start_if_weak),
    ):
        yield dropped
