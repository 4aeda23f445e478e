"""Make whole runs use a strategy other than the one that suits their size.

A test that builds a `Problem` itself passes `forced_strategy` instead.
"""

from dataclasses import replace
from unittest.mock import patch

from xrsolve.optimize import problem
from xrsolve.optimize.strategy import LARGE, SMALL, choose_strategy


def with_strategy(determinants=None, **fields):
    """A context in which each problem's strategy has these `fields`, and is chosen as if for so many `determinants`.

    Unless `full_ci` is among the fields, even the smallest problems are then solved by the iteration.
    """
    fields = {"full_ci": False} | fields
    size = {} if determinants is None else {"determinants": determinants}
    return patch.object(problem, "choose_strategy", lambda **facts: replace(choose_strategy(**facts | size), **fields))


def iterating():
    """Small problems are solved by the iteration too, and not from their FCI."""
    return with_strategy()


def by_full_ci():
    """All problems are solved from their FCI, whatever it costs."""
    return with_strategy(full_ci=True)


def as_if_selecting():
    """Three or more fragments are solved over selected products, in the few thorough steps of a quick problem."""
    return with_strategy(SMALL + 1, wide_search=True)


def as_if_large():
    """Decks are solved with loose filters first, the narrow search, and selected products for three fragments."""
    return with_strategy(LARGE + 1)
