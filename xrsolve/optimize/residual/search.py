"""The search for states below the highest wanted root.

A residual never leaves the symmetry of its start, nor its charges where the fragments are far apart. So every product
of eigenstates that might end among the roots, called a rival, is followed (optimized as a further root) at a loose
filter until it is ruled out. Each has three energies:

    level        a first estimate, from the fragments' energies and the mean field (`levels.py`)
    unrelaxed    the eigenvalue of H over products of the isolated fragments' eigenstates
    expected     the forecast of its energy once the fragments' states are optimized

A *reach* is an energy up to which products must be looked at. The window of levels that are examined reaches up to

    the highest wanted root + REORDERING + FALL_MARGIN * the furthest that any followed product has fallen,

and at least as far above that root as the coupling between the fragments (`coupling.py`). A product's fall is what it
gains when the fragments' states are optimized. This is no proof, but benchmarks/random_search.py tests it. All energies
are in hartree.
"""

from functools import partial

import numpy as np

from xrsolve.errors import RAISE_MEMORY, LimitError
from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.candidates import Candidates, lowest_products_mixed, lowest_roots_roughly
from xrsolve.optimize.residual.coupling import coupling_fall
from xrsolve.optimize.residual.first_model import first_model, iterate_on
from xrsolve.optimize.residual.iteration import CLOSE, Iterate, residual_norm
from xrsolve.optimize.residual.levels import SAME_LEVEL, ProductLevels
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import REORDERING, SAME_STATE, Roots, refine_roots
from xrsolve.xr.meanfield import MeanField

FALL_MARGIN = 2.0  # a product that was not followed is taken to fall at most this many times as far as any that was
LOOSE_FILTER = 3e-5  # shared among the roots that are followed; good to a few millihartree
# Many fragments have many rivals, and most of their error is common to all. Four roots of four Hubbard chains take
# 0.57 s with this factor on the filter, and 0.68 s without.
LOOSER_IF_SELECTED = 4
LOOSE_STEPS = 3  # after which the rivals that are left join the solver's own roots
MOST_PRODUCTS = 1000  # in a window, since H is built and diagonalized over all of them
MOST_MIXED = 20_000  # the same under strong coupling, where only its lowest roots are found
FEW_FOLLOWED = 30  # rivals in a narrow search (see `Strategy`),
NARROW_MARGIN = 1.0  # and the FALL_MARGIN by which they are chosen; the window keeps the full one
# A rival falls at most this many times the largest second-order energy further than a root. With 0, the random deck of
# seed 203 loses a root.
SECOND_ORDER_MARGIN = 2.0
SCOUTS = 4  # roots beyond the wanted ones that a strongly coupled system follows in any case
GAP_PER_COUPLING = 3.0  # a model Hamiltonian may have any unit of energy, and its coupling tells the size of its gaps
UNSURE = "a state below the highest root cannot be ruled out"


class Search:
    """The search of one problem. `spaces` are states to start from in any case; `warnings` say if it stopped short."""

    def __init__(self, problem: Problem, spaces: list[Space]) -> None:
        self.problem = problem
        self.spaces = spaces
        self.mean_field = MeanField(problem.hamiltonian)
        self.levels = ProductLevels(problem, self.mean_field)
        self.window = self.levels.lowest(problem.settings.roots)
        self.warnings: tuple[str, ...] = ()
        self.coupling = coupling_fall(self.mean_field, self.window.roots[-1] - self.window.levels[0] + REORDERING)
        self._searched = len(self.window.roots) == problem.settings.roots  # whether the window hides no rival
        self._unrelaxed_roots = self.window.roots  # the wanted roots' energies before any state is optimized

        strategy = problem.strategy
        is_narrow = strategy.narrow_search and self._is_lone_closed_shell()
        self._most_followed = FEW_FOLLOWED if is_narrow else strategy.most_rivals
        self._margin = NARROW_MARGIN if is_narrow else FALL_MARGIN
        self._loose_filter = LOOSE_FILTER * (LOOSER_IF_SELECTED if strategy.selects_products else 1)

    @property
    def is_strong(self) -> bool:
        """Whether the coupling can move a product further than the margin that all systems get."""
        return self.coupling > 2 * REORDERING

    @property
    def judges_by_second_order(self) -> bool:
        """Whether rivals are judged by their second-order energies before any step, which holds at weak coupling."""
        return self.problem.strategy.second_order_rivals and not self.is_strong

    def start(self) -> Iterate:
        """The wanted roots over the eigenstates of the lowest products.

        The eigenstates just above are offered in every step: the residual takes every gap to be wide, and would turn
        towards them slowly.
        """
        model, _, guesses = self._unrelaxed(len(self.window.levels))
        roots = refine_roots(
            model, guesses[: len(self.window.roots)], None, residual_norm(self.problem.settings.filter)
        )
        iterate = iterate_on(self.problem, model, roots)
        iterate.gap = max(iterate.gap, GAP_PER_COUPLING * self.coupling)
        self._unrelaxed_roots = iterate.energies
        near = self.levels.below(self.window.roots[-1] + REORDERING)
        if len(near.levels) > 1:
            iterate.with_eigenstates = partial(self.levels.extended, window=near)
        return iterate

    def is_open(self, energies: Array) -> bool:
        """Whether there are products yet to be ruled out, now that the wanted roots have these energies."""
        reach = self._first_reach(energies)
        if not self.problem.strategy.wide_search and self._is_lone_closed_shell():
            fall = self.window.roots[0] - energies[0]
            reach = min(reach, energies[0] + max(REORDERING, self.coupling, (1 + FALL_MARGIN) * fall))
        return not self.warnings and (not self._searched or self.window.beyond < reach)

    def add_rivals(self, iterate: Iterate, threshold: float) -> None:
        """Give `iterate` the roots that it lacks and that cannot be ruled out, or its own if they got further."""
        try:
            rival_model, rival_roots = self._survivors(iterate.energies).over_ordinary_states()
        except LimitError:
            self.warnings = (f"{UNSURE}: the states to examine do not fit; {RAISE_MEMORY}",)
            return
        _merge(iterate, rival_model, rival_roots, threshold)

    def _is_lone_closed_shell(self) -> bool:
        """Whether the window has just one product, that of the deck's closed shells, which seldom has a rival."""
        sectors = self.problem.hamiltonian.sectors
        only_deck_sectors = all(list(used) == [sector] for used, sector in zip(self.window.highest, sectors))
        return len(self.window.levels) == 1 and only_deck_sectors and all(alpha == beta for alpha, beta in sectors)

    def _survivors(self, energies: Array) -> Iterate:
        """The wanted roots, whose present `energies` are given, and the rivals that loose steps cannot rule out."""
        rivals, second_order = self._all_within_reach(energies)
        steps_left = LOOSE_STEPS
        if self.judges_by_second_order:
            drop_by_second_order(rivals, second_order)
        else:
            steps_left -= 1
        for _ in range(steps_left):
            if rivals.roots.energies[-1] > rivals.energies[-1] + CLOSE:  # no step would drop a nearer one
                rivals.step(self._loose_filter / len(rivals.roots.energies))
        self._searched = True
        return rivals

    def _all_within_reach(self, energies: Array) -> tuple[Iterate, Array]:
        """Widen the window, and follow more of its states, until no other could fall below the highest root.

        Each round learns the falls from one step or from second order. Returned are the states of the last round, and
        their second-order energies if those were used.
        """
        wanted = len(energies)
        window_reach = self._first_reach(energies)
        followed_reach = -np.inf
        second_order = np.zeros(wanted)  # the wanted roots' falls show as the solver goes on
        rivals, followed = None, 0
        while True:
            self._widen(window_reach)
            model, unrelaxed, guesses = self._candidates(followed_reach)
            count = self._count_to_follow(unrelaxed, followed_reach)
            if rivals and self.warnings and not self.problem.strategy.wide_search:
                return rivals, second_order  # at many times the cost, another round would still be unsure
            if rivals and count == followed and not self.is_strong:
                return rivals, second_order  # the wider window has brought no further state within reach
            followed = count

            doing(f"looking for lower states among {count}")
            threshold = self._loose_filter / count
            roots = refine_roots(model, guesses[:count], None, residual_norm(threshold))
            rivals = iterate_on(self.problem, model, roots)
            if self.judges_by_second_order:
                of_new_rivals = rivals.second_order(slice(len(second_order), None), threshold)
                second_order = np.concatenate([second_order, of_new_rivals])
                expected = rivals.roots.energies - second_order[: len(rivals.roots.energies)]
            else:
                expected = rivals.step(threshold)

            window_reach = self._reach(self.window.roots, expected)
            followed_reach = self._followed_reach(unrelaxed, expected)
            unfollowed = np.inf if count == model.basis.size else self._lowest_unfollowed(unrelaxed, count)
            if self.warnings or (self.window.beyond >= window_reach and unfollowed > followed_reach):
                return rivals, second_order

    def _count_to_follow(self, unrelaxed: Array, reach: float) -> int:
        """How many of the candidates with these energies to follow: all up to `reach`, unless those are too many."""
        wanted = self.problem.settings.roots
        count = int(np.count_nonzero(unrelaxed <= max(reach, unrelaxed[wanted - 1] + REORDERING)))
        if self.is_strong:
            count = max(count, wanted + SCOUTS)
        count = count_with_degenerate(unrelaxed, count, SAME_LEVEL)
        if count > wanted + self._most_followed:
            self._give_up()
            return count_with_degenerate(unrelaxed, wanted + self._most_followed, SAME_LEVEL)
        return count

    def _lowest_unfollowed(self, unrelaxed: Array, count: int) -> float:
        """The energy of the lowest candidate beyond the `count` that were followed."""
        if count < len(unrelaxed):
            return unrelaxed[count:].min()
        return unrelaxed[-1] if self.is_strong else np.inf  # strong coupling finds only the lowest, and more lie above

    def _first_reach(self, energies: Array) -> float:
        """The level up to which the window must reach, judged from the wanted roots alone.

        A level leaves out both the repulsion and the polarization between fragments, which may cancel. So the roots'
        fall is measured both from their levels and from their unrelaxed energies, and the larger counts.

        Exchange and charge transfer may cancel as well, which no fall shows, so a margin is added. It is REORDERING in
        a wide search. In any other it is the roots' fall from their levels, up to REORDERING, if the coupling exceeds
        REORDERING. Without that, H2 + Mg in tests/optimize/test_right_state.py ends 58 millihartree too high.
        """
        if self.problem.strategy.wide_search:
            margin = REORDERING
        elif self.coupling > REORDERING:
            margin = np.clip(np.max(self.window.roots[: len(energies)] - energies), 0.0, REORDERING)
        else:
            margin = 0.0
        by_falls = max(self._reach(before, energies) for before in (self.window.roots, self._unrelaxed_roots))
        highest_root = max(energies[-1], self.window.roots[len(energies) - 1])
        return max(by_falls + margin, highest_root + self.coupling)

    def _followed_reach(self, unrelaxed: Array, expected: Array) -> float:
        """The unrelaxed energy up to which candidates must be followed, given where the followed ones will end.

        Some candidates have gained much of their fall by mixing within the window, and one whose partners lie beyond
        it none. So the whole fall from the levels counts too: the random deck of seed 60070 loses a root otherwise.
        Where H is not symmetric, long dual orbitals make the levels too rough for that.
        """
        reach = self._reach(unrelaxed, expected, self._margin)
        if self.problem.hamiltonian.orthonormal:
            reach = max(reach, self._reach(self.window.roots, expected, 1.0))
        return reach

    def _reach(self, before: Array, after: Array, margin: float = FALL_MARGIN) -> float:
        """The highest energy from which a product might still fall below the highest wanted root, in hartree:

            that root's energy `after` + REORDERING + margin * max(before - after, 0)

        `before` and `after` are the energies of some states before and after they fell, and the maximum is over those.
        """
        count = min(len(before), len(after))
        fall = (before[:count] - after[:count]).max(initial=0.0)
        return float(np.sort(after)[self.problem.settings.roots - 1] + REORDERING + margin * fall)

    def _widen(self, reach: float) -> None:
        """Widen the window up to `reach`, or give up. It goes in steps, since eigenstates can be costly and many."""
        step = REORDERING
        most = MOST_PRODUCTS
        if self.is_strong:
            step = np.inf if self.problem.strategy.wide_search else max(step, self.coupling / 4)
            most = MOST_MIXED
        while self.window.beyond < reach and not self.warnings:
            self.window = self.levels.below(min(reach, self.window.beyond + step) + SAME_LEVEL)
            if self.window.beyond < reach and len(self.window.levels) > most:
                self._give_up()

    def _give_up(self) -> None:
        self.warnings = (
            f"{UNSURE}: the fragments' levels are dense and shift much here, and only the lowest were "
            "examined; compare with `references: [fci]` in a smaller basis",
        )

    def _unrelaxed(self, count: int) -> Candidates:
        """The states that H makes of the window's `count` lowest products, in the model of the window's eigenstates."""
        spaces = self.levels.extended(self.spaces, self.window)
        return lowest_products_mixed(first_model(self.problem, self.mean_field, spaces, self.window), count)

    def _candidates(self, reach: float) -> Candidates:
        """The states among which to choose those to follow: at least all up to `reach`.

        Strong coupling brings in more products than can be followed, and mixes them all. So the model is solved first.
        The random model of seed 37 takes 5.7 s that way, and over 10 s otherwise.
        """
        if not self.is_strong:
            return self._unrelaxed(len(self.window.levels))
        wanted = self.problem.settings.roots
        count = wanted + SCOUTS + 1
        guesses = self._unrelaxed(min(len(self.window.levels), 4 * count))
        return lowest_roots_roughly(guesses, wanted, count, wanted + self._most_followed, reach, self.coupling)


def drop_by_second_order(rivals: Iterate, second_order: Array) -> int:
    """Drop the rivals that their `second_order` energies put out of reach of the wanted roots; return their number."""
    count = len(rivals.roots.energies)
    rivals.drop_beyond(SECOND_ORDER_MARGIN * second_order.max())
    return count - len(rivals.roots.energies)


def _merge(iterate: Iterate, rival_model: AnyModel, rivals: Roots, threshold: float) -> None:
    """Solve for the iterate's roots and the `rivals` together, over the states of both, if any rival is a new state.

    If none is, the iterate goes on from whichever set is lower, which saves about one step in three.
    """
    model, roots = iterate.over_ordinary_states()
    sources = model.vectors(roots.right), rival_model.vectors(rivals.right)
    _, (root_vectors, rival_vectors) = model.with_room_for(sources)
    overlaps = np.linalg.svd(rival_vectors @ np.linalg.qr(root_vectors.T)[0], compute_uv=False)
    new_states = len(rival_vectors) - int(np.count_nonzero(overlaps > SAME_STATE))
    if not new_states:
        if len(rivals.right) == len(roots.right) and np.all(rivals.energies < roots.energies):
            iterate.model, iterate.roots = rival_model, rivals
        return
    spaces = [space.including(of_rivals) for space, of_rivals in zip(model.spaces, rival_model.spaces)]
    joined, guesses = model.extended(spaces).with_room_for(sources)
    iterate.model = joined
    count = len(roots.right) + new_states
    iterate.roots = refine_roots(joined, np.vstack(guesses), None, residual_norm(threshold), count)
