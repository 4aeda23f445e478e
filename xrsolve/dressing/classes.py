"""What each class of excitations adds to the active-space Hamiltonian at second order.

An excitation T leaves the active space, and the coupling X^+ brings it back. A class is named by the inactive (c),
active (a) and virtual (v) orbitals of T. Its term of X^+ T is a sum, over the inactive and virtual orbitals, of a
product of two short strings of active creators c_u and annihilators a_u. Each function here puts that product in the
order of an `ActiveOperator`. The class ccvv gives only a number.

Doubles go as [i, a, j, b], one electron moving from i to a and the other from j to b. X stands for their couplings and
t for their amplitudes. In `c` and `v`, x1 and x2 are the couplings of the singles and doubles, and t1 and t2 their
amplitudes. A term's *string* is its product of active operators, before that is reordered.
"""

import numpy as np

from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.flow import Excitations
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.numerics.arrays import Array


def ccvv(doubles: Excitations) -> float:
    """The term in which two inactive electrons go to virtual orbitals, from doubles[m, e, n, f].

    At second order, `flow.pair_energy` gives it faster.
    """
    return float(np.vdot(doubles.coupling, 2 * doubles.amplitude - doubles.amplitude.transpose(0, 3, 2, 1)))


def cavv(doubles: Excitations) -> ActiveOperator:
    """The term in which an active electron leaves beside an inactive one, from doubles[m, e, u, f].

    term = sum X[m, e, v, f] (2 t[m, e, u, f] - t[m, f, u, e]) E_vu
    """
    # These are the largest arrays of all. Multiplied as a stack of matrices over (m, e), only one needs a copy.
    exchanged = np.ascontiguousarray(doubles.amplitude.transpose(0, 3, 1, 2))  # t[m, f, u, e] as [m, e, f, u]
    stacked = 2 * (doubles.coupling @ doubles.amplitude.mT) - doubles.coupling @ exchanged
    return ActiveOperator(one=stacked.sum(axis=(0, 1)))


def ccav(doubles: Excitations, exchanged: Excitations) -> ActiveOperator:
    """The term in which one inactive electron enters the active space, and another a virtual orbital.

    `doubles` is (me|nu) and `exchanged` is (mu|ne), both as [m, e, n, u]. With t' the amplitudes of `exchanged`,

        term = sum X[m, e, n, v] (2 t[m, e, n, u] - t'[m, e, n, u]) (2 delta_uv - E_uv).
    """
    weights = _summed("menv,menu->uv", doubles.coupling, 2 * doubles.amplitude - exchanged.amplitude)
    return ActiveOperator(2 * np.trace(weights), -weights)


def aavv(doubles: Excitations) -> ActiveOperator:
    """The term in which two active electrons leave, from doubles[u, e, v, f]. The string is E_xu,yv."""
    return ActiveOperator(two=_summed("xeyf,uevf->xuyv", doubles.coupling, doubles.amplitude) / 2)


def ccaa(doubles: Excitations) -> ActiveOperator:
    """The term in which two inactive electrons enter, from doubles[m, u, n, v]. The string is a_y a_x c_u c_v."""
    weights = _summed("mxny,munv->uxvy", doubles.coupling, doubles.amplitude)
    one = np.einsum("uxxy->uy", weights) - 2 * np.einsum("xxvy->vy", weights)
    return ActiveOperator(-np.trace(one), one, weights / 2)


def cv(singles: Excitations, direct: Excitations, exchange: Excitations) -> ActiveOperator:
    """The term in which an inactive electron goes to a virtual orbital, alone or while an active one moves u -> v.

    The first index k of each is the pair (m, e). `direct` is (me|uv) and `exchange` (mv|ue), both as [k, u, v].
    """
    coupling = 2 * direct.coupling - exchange.coupling
    amplitude = 2 * direct.amplitude - exchange.amplitude
    spin_conserving = _summed("kxy,kuv->xyvu", direct.coupling, amplitude)  # the coefficients of E_xy E_vu
    spin_conserving -= _summed("kxy,kuv->xyvu", exchange.coupling, direct.amplitude)
    spin_exchanging = _summed("kxy,kuv->xuvy", exchange.coupling, exchange.amplitude)  # the two electrons trade spins
    one = _summed("k,kuv->vu", singles.coupling, amplitude) + _summed("kxy,k->xy", coupling, singles.amplitude)
    one += np.einsum("xyyu->xu", spin_conserving) + 2 * np.einsum("xuyy->xu", spin_exchanging)
    return ActiveOperator(2 * singles.coupling @ singles.amplitude, one, spin_conserving - spin_exchanging)


def v(singles: Excitations, doubles: Excitations, ensemble: Ensemble) -> ActiveOperator:
    """The term in which an active electron leaves from u, alone or while another moves from v to w.

    The singles are [e, u] and the doubles [e, u, v, w], over the ensemble's orbitals. The string is
    c_x (1 or E_yz) (1 or E_wv) a_u, with 1 for a single and E for a double. The ensemble reduces its three-body part.
    """
    x1, t1 = singles.coupling, singles.amplitude
    x2, t2 = doubles.coupling, doubles.amplitude
    two = _summed("ex,euvw->xuwv", x1, t2) + _summed("exyz,eu->xuyz", x2, t1) + _summed("exyz,euvz->xuyv", x2, t2)
    return ActiveOperator(0.0, x1.T @ t1, two) + ensemble.reduced("kprs,kqut", x2, t2)


def c(singles: Excitations, doubles: Excitations, ensemble: Ensemble) -> ActiveOperator:
    """The term in which an inactive electron enters u, alone or while an active one moves from v to w.

    The singles are [m, u] and the doubles [m, u, v, w], over the ensemble's orbitals. The string is
    (1 or E_yz) (2 delta_ux - E_ux) (1 or E_wv), with 1 for a single and E for a double. The ensemble reduces its
    three-body part.
    """
    x1, t1 = singles.coupling, singles.amplitude
    x2, t2 = doubles.coupling, doubles.amplitude
    paired = 2 * t2 - t2.transpose(0, 3, 2, 1)
    one = _summed("mx,mxvw->wv", x1, paired) - t1.T @ x1
    one += _summed("mxyz,mx->yz", 2 * x2 - x2.transpose(0, 3, 2, 1), t1) + _summed("mxyz,mxvz->yv", x2, paired)
    two = _summed("mxyz,mxvw->yzwv", x2, paired) - _summed("mx,muvw->uxwv", x1, t2) - _summed("mxyz,mu->yzux", x2, t1)
    two -= _summed("mxyz,mzvw->yxwv", x2, t2) + _summed("mxyz,muvz->yvux", x2, t2)
    return ActiveOperator(2 * float(np.vdot(x1, t1)), one, two) + ensemble.reduced("kspq,krut", -x2, t2)


def _summed(indices: str, first: Array, second: Array) -> Array:
    return np.einsum(indices, first, second, optimize=True)
