"""The search for states below the highest root.

A residual never leaves the symmetry of its start, nor its charges where the fragments are far apart. So every product
of eigenstates that might end among the roots is followed, at a loose filter, until it is ruled out. How far above the
roots such a product can start is learnt from the system: from the coupling between the fragments, and from how far the
products followed so far have fallen.
"""

from functools import partial

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.numerics.davidson import davidson, lowest_schur_vectors
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.complete import CompleteIterate
from xrsolve.optimize.residual.coupling import coupling_fall
from xrsolve.optimize.residual.first_model import first_model, iterate_on
from xrsolve.optimize.residual.iteration import Iterate, residual_norm
from xrsolve.optimize.residual.levels import SAME_LEVEL, ProductLevels, Window
from xrsolve.optimize.residual.selecting import selects
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import REORDERING, refine_roots
from xrsolve.xr.meanfield import MeanField

FALL_MARGIN = 2.0  # a product that was not followed is taken to fall at most this many times as far as any that was
LOOSE_FILTER = 3e-5  # for each root followed; good to a few millihartree
LOOSER_IF_SELECTED = 4  # many fragments have many rivals, and most of their error is common to all
LOOSE_STEPS = 3
SMALL = 10_000  # determinants, up to which the search is always cheap
MOST_PRODUCTS = 1000
MOST_FOLLOWED = 100  # beyond the wanted roots
HUGE = 500_000  # determinants, from which a ground state of closed shells is worth only
FEW_FOLLOWED = 30  # rivals,
NARROW_MARGIN = 1.0  # and this margin in choosing them; the window keeps the full one
SECOND_ORDER_MARGIN = 2.0  # a rival falls at most this many times the largest second-order energy further than a root
MOST_MIXED = 20_000  # products in a window whose states are only mixed, and not followed one by one
SCOUTS = 4  # roots beyond the wanted ones that a strongly coupled system follows in any case
NOISE = 0.3  # the length of the random part of each guess
ROUGH_RESIDUAL = 3e-3
GAP_PER_COUPLING = 3.0  # a model may have any unit of energy, and its coupling tells which
SEED = 2026
SAME_STATE = 0.9  # overlap
UNSURE = "a state below the highest root cannot be ruled out"


class Search:
    """`spaces` are states to start from in any case. `warnings` say so if the search had to stop short."""

    def __init__(self, problem: Problem, spaces: list[Space]) -> None:
        self.problem, self.spaces, self.mean_field = problem, spaces, MeanField(problem.hamiltonian)
        self.levels = ProductLevels(problem, self.mean_field)
        self.window = self.levels.lowest(problem.settings.roots)
        self.warnings: tuple[str, ...] = ()
        self.coupling = coupling_fall(self.mean_field, self.window.roots[-1] - self.window.levels[0] + REORDERING)
        self._searched = len(self.window.roots) == problem.settings.roots  # whether the window hides no rival
        costly = self._is_large_closed_shell() and self.problem.determinants > HUGE
        self._most_followed = FEW_FOLLOWED if costly else MOST_FOLLOWED
        self._margin = NARROW_MARGIN if costly else FALL_MARGIN
        self._loose_filter = LOOSE_FILTER * (LOOSER_IF_SELECTED if selects(problem) else 1)
        self._first = self.window.roots  # the wanted roots' energies before any state is optimized

    def start(self) -> Iterate:
        """The wanted roots over the eigenstates of the lowest products.

        Those just above stay on offer: the residual takes every gap to be wide, and would turn towards them slowly.
        """
        model, _, guesses = self._unrelaxed(self.window)
        tolerance = residual_norm(self.problem.settings.filter)
        iterate = iterate_on(
            self.problem, model, refine_roots(model, guesses[: len(self.window.roots)], None, tolerance)
        )
        self._first, iterate.gap = iterate.energies, max(iterate.gap, GAP_PER_COUPLING * self.coupling)
        if len((near := self.levels.below(self.window.roots[-1] + REORDERING)).levels) > 1:
            iterate.completed = partial(self.levels.extended, window=near)
        return iterate

    def is_open(self, energies: Array) -> bool:
        """Whether there are products yet to be ruled out, now that the wanted roots have these energies."""
        reach = self._first_reach(energies)
        if self._is_large_closed_shell():  # following its dense excited levels would cost many times the root itself
            fall = self.window.roots[0] - energies[0]
            reach = min(reach, energies[0] + max(REORDERING, self.coupling, (1 + FALL_MARGIN) * fall))
        return not self.warnings and (not self._searched or self.window.beyond < reach)

    def add_rivals(self, iterate: Iterate, threshold: float) -> None:
        """Give `iterate` the roots that it lacks and that cannot be ruled out, or its own if they got further."""
        try:
            theirs, rivals = self._survivors(iterate.energies).whole()
        except LimitError:
            self.warnings = (f"{UNSURE}: the states to examine do not fit; raise --memory",)
            return
        model, roots = iterate.whole()
        if selects(self.problem) and not len(iterate.errors):  # it has taken no step, and the rivals began as it did
            iterate.model, iterate.roots = theirs, rivals
            return
        both = model.vectors(roots.right), theirs.vectors(rivals.right)
        ours, others = model.with_room_for(both)[1]
        overlaps = others @ np.linalg.qr(ours.T)[0]
        lengths = np.linalg.svd(overlaps, compute_uv=False)
        if len(lengths) == len(overlaps) and lengths[-1] > SAME_STATE:
            if len(rivals.right) == len(roots.right) and np.all(rivals.energies < roots.energies):
                iterate.model, iterate.roots = theirs, rivals
            return
        joined = model.extended([own.including(new) for own, new in zip(model.spaces, theirs.spaces)])
        joined, guesses = joined.with_room_for(both)
        count = len(roots.right) + len(overlaps) - int(np.count_nonzero(lengths > SAME_STATE))
        iterate.model = joined
        iterate.roots = refine_roots(joined, np.vstack(guesses), None, residual_norm(threshold), count)

    @property
    def _is_strong(self) -> bool:
        """Whether the coupling can move a product further than the margin that all systems get."""
        return self.coupling > 2 * REORDERING

    @property
    def _is_costly(self) -> bool:
        """Whether a step costs so much that rivals are first judged by second order, which holds at weak coupling."""
        return self.problem.is_costly and self.problem.hamiltonian.orthonormal and not self._is_strong

    def _is_large_closed_shell(self) -> bool:
        """Whether the one wanted root starts as the lone product of the deck's closed shells, in a large system."""
        hamiltonian, occupied = self.problem.hamiltonian, [list(own) for own in self.window.highest]
        plain = occupied == [[own] for own in hamiltonian.sectors] and all(a == b for a, b in hamiltonian.sectors)
        return plain and len(self.window.levels) == 1 and self.problem.determinants > SMALL

    def _survivors(self, energies: Array) -> Iterate:
        """Widen the window until it holds all that could fall below the highest root, and follow those that may."""
        wanted, reach, followed_reach = len(energies), self._first_reach(energies), -np.inf
        rivals, falls = None, np.zeros(wanted)  # the wanted roots' own show as the solver goes on
        while True:
            self._widen(reach)
            model, unrelaxed, guesses = self._candidates(followed_reach)
            followed_reach = max(followed_reach, unrelaxed[wanted - 1] + REORDERING)
            count = max(int(np.count_nonzero(unrelaxed <= followed_reach)), (wanted + SCOUTS) * self._is_strong)
            count = whole_count(unrelaxed, min(count, len(unrelaxed)), SAME_LEVEL)
            if count > wanted + self._most_followed:
                count = whole_count(unrelaxed, wanted + self._most_followed, SAME_LEVEL)
                self._give_up()
            if rivals and self.warnings and self.problem.determinants > SMALL:
                break  # at many times the cost, it would still be unsure
            doing(f"looking for lower states among {count}")
            threshold = self._loose_filter / count
            rivals = iterate_on(
                self.problem, model, refine_roots(model, guesses[:count], None, residual_norm(threshold))
            )
            if by_second_order := isinstance(rivals, CompleteIterate) and self._is_costly:
                falls = np.concatenate([falls, rivals.second_order(slice(len(falls), None), threshold)])
                expected = rivals.roots.energies - falls[: len(rivals.roots.energies)]
            else:
                expected = rivals.step(threshold)
            reach = self._reach(self.window.roots, expected)
            # Within the window some have already gained much of their fall, and one whose partners lie beyond it none.
            # Long dual orbitals make the levels too rough to tell that by.
            whole_fall = self._reach(self.window.roots, expected, 1.0) if model.hamiltonian.orthonormal else -np.inf
            followed_reach = max(self._reach(unrelaxed, expected, self._margin), whole_fall)
            unfollowed = unrelaxed[min(count, len(unrelaxed) - 1)] if self._is_strong else np.inf
            unfollowed = np.inf if count == model.basis.size else unrelaxed[count:].min(initial=unfollowed)
            if self.warnings or (self.window.beyond >= reach and unfollowed > followed_reach):
                break
        if by_second_order:
            drop_by_second_order(rivals, falls)
        for _ in range(LOOSE_STEPS - (not by_second_order)):
            if len(rivals.roots.energies) > wanted:
                rivals.step(self._loose_filter / len(rivals.roots.energies))
        self._searched = True
        return rivals

    def _first_reach(self, energies: Array) -> float:
        """A level leaves out how the fragments repel and polarize each other, and those two may cancel in its fall.

        So may exchange and transfer, which no fall shows. So the window is wider where that is cheap. It is also wider
        where the coupling is not weak, but then by no more than the roots have fallen.
        """
        fall = float(np.max(self.window.roots[: len(energies)] - energies)) * (self.coupling > REORDERING)
        margin = REORDERING if self.problem.determinants <= SMALL else np.clip(fall, 0.0, REORDERING)
        reach = max(self._reach(before, energies) for before in (self.window.roots, self._first)) + margin
        return max(reach, max(energies[-1], self.window.roots[len(energies) - 1]) + self.coupling)

    def _reach(self, before: Array, after: Array, margin: float = FALL_MARGIN) -> float:
        """The energy from which a product might still fall below the highest root, given how others fell."""
        count = min(len(before), len(after))
        fall = (before[:count] - after[:count]).max(initial=0.0)
        return float(np.sort(after)[self.problem.settings.roots - 1] + REORDERING + margin * fall)

    def _widen(self, reach: float) -> None:
        """In steps, since a fragment's eigenstates can be costly and many."""
        step, most = REORDERING, MOST_PRODUCTS
        if self._is_strong:
            step, most = np.inf if self.problem.determinants <= SMALL else max(step, self.coupling / 4), MOST_MIXED
        while self.window.beyond < reach and not self.warnings:
            self.window = self.levels.below(min(reach, self.window.beyond + step) + SAME_LEVEL)
            if self.window.beyond < reach and len(self.window.levels) > most:
                self._give_up()

    def _give_up(self) -> None:
        self.warnings = (
            f"{UNSURE}: the fragments' levels are dense and shift much here, and only the lowest were "
            "examined; compare with `references: [fci]` in a smaller basis",
        )

    def _unrelaxed(self, window: Window, most: float = np.inf) -> tuple[AnyModel, Array, Array]:
        """The model of the window's eigenstates, and the energies and vectors (rows) that its products make."""
        model = first_model(self.problem, self.mean_field, self.levels.extended(self.spaces, window), window)
        products = model.lowest_products(int(min(len(window.levels), most)), SAME_LEVEL)
        images = model.multiplier(model.hamiltonian.terms)(products)
        energies, rotation = lowest_schur_vectors(products @ images.T, model.hamiltonian.orthonormal)
        return model, energies, rotation.T @ products

    def _candidates(self, reach: float) -> tuple[AnyModel, Array, Array]:
        """The window's model, with the energies and vectors of the states to follow: at least those up to `reach`.

        Strong coupling brings in more products than can be followed, and mixes them all. So the model is solved
        first, from guesses whose noise has a part of every state.
        """
        wanted = self.problem.settings.roots
        if not self._is_strong:
            return self._unrelaxed(self.window)
        count, random = wanted + SCOUTS + 1, np.random.default_rng(SEED)
        model, _, guesses = self._unrelaxed(self.window, 4 * count)
        multiply, symmetric = model.multiplier(model.hamiltonian.terms), model.hamiltonian.orthonormal

        def precondition(residual: Array, _: float) -> Array:  # from below all levels, since those mean little here
            return model.precondition(residual, model.lowest_level - self.coupling / 2)

        while True:
            count = min(count, model.basis.size)
            noisy = random.standard_normal((count, model.basis.size)) * NOISE / np.sqrt(model.basis.size)
            noisy[: len(guesses)] += guesses[:count]
            found = davidson(multiply, precondition, noisy, count, ROUGH_RESIDUAL, symmetric, model.pure_parts)
            enough = found.values[-1] > max(reach, found.values[wanted - 1] + REORDERING)
            if enough or count == model.basis.size or count > wanted + self._most_followed:
                return model, found.values, found.vectors
            count, guesses = 2 * count, found.vectors


def drop_by_second_order(rivals: Iterate, falls: Array) -> int:
    """Drop the rivals that second order puts out of reach of the wanted roots, and return how many those were.

    `falls` are the rivals' second-order energies, in hartree. No step has been spent on them yet.
    """
    count = len(rivals.roots.energies)
    rivals.drop_beyond(SECOND_ORDER_MARGIN * falls.max())
    return count - len(rivals.roots.energies)
