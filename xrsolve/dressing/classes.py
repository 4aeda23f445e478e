"""What each class of excitations adds to the active-space Hamiltonian.

An excitation T leaves the active space, and the coupling X^+ brings it back. A class is named by the inactive (c),
active (a) and virtual (v) orbitals of T. Its share of X^+ T is a sum over the inactive and virtual ones of a product
of two short active strings, which each function here puts in order. The class ccvv gives only a number; see
`amplitudes.pair_energy`.

Doubles go as [i, a, j, b], one electron moving from i to a and the other from j to b.
"""

import numpy as np

from xrsolve.dressing.amplitudes import ExcitationBlock
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.numerics.arrays import Array


def cavv(doubles: ExcitationBlock) -> ActiveOperator:
    """[m, e, u, f]: an active electron leaves beside an inactive one, and the string is E_vu."""
    amplitude = 2 * doubles.amplitude - doubles.amplitude.transpose(0, 3, 2, 1)
    return ActiveOperator(one=_summed("mevf,meuf->vu", doubles.coupling, amplitude))


def ccav(doubles: ExcitationBlock, exchanged: ExcitationBlock) -> ActiveOperator:
    """[m, e, n, u], and the same of (mu|ne): an inactive electron enters the active space. The string is 2 - E_uv."""
    weights = _summed("menv,menu->uv", doubles.coupling, 2 * doubles.amplitude - exchanged.amplitude)
    return ActiveOperator(2 * np.trace(weights), -weights)


def aavv(doubles: ExcitationBlock) -> ActiveOperator:
    """[u, e, v, f]: two active electrons leave, and the string is E_xu,yv."""
    return ActiveOperator(two=_summed("xeyf,uevf->xuyv", doubles.coupling, doubles.amplitude) / 2)


def ccaa(doubles: ExcitationBlock) -> ActiveOperator:
    """[m, u, n, v]: two inactive electrons enter, and the string is a_y a_x c_u c_v."""
    weights = _summed("mxny,munv->uxvy", doubles.coupling, doubles.amplitude)
    one = np.einsum("uxxy->uy", weights) - 2 * np.einsum("xxvy->vy", weights)
    return ActiveOperator(-np.trace(one), one, weights / 2)


def cv(singles: ExcitationBlock, direct: ExcitationBlock, exchange: ExcitationBlock) -> ActiveOperator:
    """An inactive electron goes to a virtual orbital, alone or while an active one moves from u to v.

    The first index k of each is the pair (m, e). `direct` is (me|uv) and `exchange` (mv|ue), both as [k, u, v].
    """
    coupling, amplitude = 2 * direct.coupling - exchange.coupling, 2 * direct.amplitude - exchange.amplitude
    in_turn = _summed("kxy,kuv->xyvu", direct.coupling, amplitude)
    in_turn -= _summed("kxy,kuv->xyvu", exchange.coupling, direct.amplitude)
    flipped = _summed("kxy,kuv->xuvy", exchange.coupling, exchange.amplitude)
    one = _summed("k,kuv->vu", singles.coupling, amplitude) + _summed("kxy,k->xy", coupling, singles.amplitude)
    one += np.einsum("xyyu->xu", in_turn) + 2 * np.einsum("xuyy->xu", flipped)
    return ActiveOperator(2 * singles.coupling @ singles.amplitude, one, in_turn - flipped)


def v(singles: ExcitationBlock, doubles: ExcitationBlock, ensemble: Ensemble) -> ActiveOperator:
    """An active electron leaves from u, alone as [e, u], or while another moves from v to w, as [e, u, v, w].

    The string is c_x (1 or E_yz) (1 or E_wv) a_u.
    """
    x1, t1, x2, t2 = singles.coupling, singles.amplitude, doubles.coupling, doubles.amplitude
    two = _summed("ex,euvw->xuwv", x1, t2) + _summed("exyz,eu->xuyz", x2, t1) + _summed("exyz,euvz->xuyv", x2, t2)
    return ActiveOperator(0.0, x1.T @ t1, two) + ensemble.reduced("kprs,kqut", x2, t2)


def c(singles: ExcitationBlock, doubles: ExcitationBlock, ensemble: Ensemble) -> ActiveOperator:
    """An inactive electron enters u, alone as [m, u], or while an active one moves from v to w, as [m, u, v, w].

    The string is (1 or E_yz) (2 - E_ux) (1 or E_wv), where the 2 stands only if u is x.
    """
    x1, t1, x2, t2 = singles.coupling, singles.amplitude, doubles.coupling, doubles.amplitude
    paired = 2 * t2 - t2.transpose(0, 3, 2, 1)
    one = _summed("mx,mxvw->wv", x1, paired) - t1.T @ x1
    one += _summed("mxyz,mx->yz", 2 * x2 - x2.transpose(0, 3, 2, 1), t1) + _summed("mxyz,mxvz->yv", x2, paired)
    two = _summed("mxyz,mxvw->yzwv", x2, paired) - _summed("mx,muvw->uxwv", x1, t2) - _summed("mxyz,mu->yzux", x2, t1)
    two -= _summed("mxyz,mzvw->yxwv", x2, t2) + _summed("mxyz,muvz->yvux", x2, t2)
    return ActiveOperator(2 * float(np.vdot(x1, t1)), one, two) + ensemble.reduced("kspq,krut", -x2, t2)


def _summed(indices: str, first: Array, second: Array) -> Array:
    return np.einsum(indices, first, second, optimize=True)
