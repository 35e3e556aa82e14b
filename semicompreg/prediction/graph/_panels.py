"""Polynomials on the panels of a mesh, held as their values at Radau's nodes.

The last node is the panel's right end, so collocation damps whatever is too fast for the panel.
"""

import numpy as np
from numpy.polynomial import legendre

from semicompreg._util._types import Floats

ORDER = 5
_ROOTS = np.append(legendre.legroots([0] * (ORDER - 1) + [-1, 1])[:-1].real, 1.0)
NODES = (_ROOTS + 1) / 2
#: Legendre coefficients from the values at the nodes, and from those with the left end before them.
_FROM_NODES = np.linalg.inv(legendre.legvander(_ROOTS, ORDER - 1))
_FROM_ALL = np.linalg.inv(legendre.legvander(np.append(-1.0, _ROOTS), ORDER))
_AREA = legendre.legint(_FROM_ALL, lbnd=-1, scl=0.5)
#: From the values at the nodes to the integrals up to each node, and back.
INTEGRAL = legendre.legval(_ROOTS, legendre.legint(_FROM_NODES, lbnd=-1, scl=0.5)).T
DERIVATIVE = np.linalg.inv(INTEGRAL)


def node_times(mesh: Floats) -> Floats:
    """Panels x nodes."""
    return mesh[:-1, None] * (1 - NODES) + mesh[1:, None] * NODES


def basis(place: Floats) -> Floats:
    """Each node's Lagrange polynomial, on a new last axis, at places from 0 to 1 in a panel."""
    terms = legendre.legvander(2 * place.ravel() - 1, ORDER - 1)
    return (terms @ _FROM_NODES).reshape(*place.shape, ORDER)


def roughness(values: Floats) -> Floats:
    """The size of the highest term in each panel, from values that begin with the left end."""
    return np.abs(np.tensordot(_FROM_ALL[-1], values, (0, 1)))


def read_off(mesh: Floats, values: Floats, times: Floats) -> Floats:
    """Values and integrals as 2 x rows x times x states, from panels x points x rows x states."""
    widths = np.diff(mesh)
    panel = np.searchsorted(mesh[1:-1], times)
    place = 2 * (times - mesh[panel]) / widths[panel] - 1
    for_value = legendre.legvander(place, ORDER) @ _FROM_ALL
    for_area = legendre.legvander(place, ORDER + 1) @ _AREA * widths[panel, None]
    weights = np.array([for_value, for_area])
    # At time 0 the value is exactly that at the left end, and the integral is 0.
    weights[:, times == 0] = np.eye(2, 1)[..., None] * np.eye(1, ORDER + 1)
    result = np.einsum("ktp,tprs->ktrs", weights, values[panel])
    areas = np.tensordot(INTEGRAL[-1], values[:, 1:], (0, 1)) * widths[:, None, None]
    result[1] += np.cumsum(np.concatenate([0 * areas[:1], areas]), axis=0)[panel]
    return result.transpose(0, 2, 1, 3)
