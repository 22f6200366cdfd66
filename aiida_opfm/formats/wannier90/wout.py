"""What a run of Wannier90 leaves: the log ``.wout`` and the gauge ``_u.mat``."""

import re
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ..versions import stated_version
from .win import BOHR

_ITERATION = re.compile(r'^\s*(\d+)\s+\S+\s+\S+\s+(-?\d+\.\d+)\s+\S+\s+<-- CONV', re.M)
_CENTRE = re.compile(r'WF centre and spread\s*\d+\s*\(' + ','.join([r'\s*(-?\d+\.\d+)'] * 3))
_BVECTORS = re.compile(r'kmesh_(?:get|shell)|B1|b-?vector|bk directions|neighbour')
_PARTS = {'omega_i': 'I', 'omega_d': 'D', 'omega_od': 'OD', 'omega_final': 'Total'}


def parse_wout(text: str, errors: str = '') -> dict[str, Any]:
    """Return the version, the spreads in Å² at the start and the end, and the error that stopped the run, if any.

    :param errors: the text of the ``.werr`` files, in which the processes of a parallel run report.
    """
    error = re.search(r'Exiting\.{3,}\s*\n\s*(.*\S)', text + errors) or re.search(r'(\S.*)', errors)
    result: dict[str, Any] = {
        'code_version': stated_version(text),
        'error': error and error[1],
        'bvector_error': bool(error and _BVECTORS.search(error[1])),
        'converged': 'convergence criteria satisfied' in text,
        'finished': 'All done: wannier90 exiting' in text or '.nnkp written' in text,
    }
    if iterations := _ITERATION.findall(text):
        result['omega_0'], result['iterations'] = float(iterations[0][1]), int(iterations[-1][0])
    final = text.rpartition('Final State')[2]
    for key, name in _PARTS.items():
        if match := re.search(rf'Omega {name}\s*=\s*(-?\d+\.\d+)', final):
            result[key] = float(match[1])
    return result


def parse_centres(text: str) -> Array:
    """Return the Cartesian centres in Å of the final state in a ``.wout``. There are none if it was not reached."""
    _, found, final = text.rpartition('Final State')
    rows = _CENTRE.findall(final.partition('Sum of centres')[0]) if found else []
    return np.array(rows, dtype=float).reshape(-1, 3) * (BOHR if 'Spreads (Bohr' in final else 1)


def parse_u_matrix(text: str, num_kpoints: int, num_wann: int) -> Array:
    """Return U(k), shape (k, N, N), from the text of a ``_u.mat``."""
    try:
        numbers = np.array(text.partition('\n')[2].split()[3:], dtype=float).reshape(num_kpoints, 3 + 2 * num_wann**2)
    except ValueError:
        raise InputError('the _u.mat is truncated, or holds something other than numbers') from None
    if not np.isfinite(numbers).all():
        raise InputError('the _u.mat holds NaN')
    return np.ascontiguousarray(numbers[:, 3:]).view(complex).reshape(-1, num_wann, num_wann).swapaxes(1, 2)
