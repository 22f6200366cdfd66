"""The windows of disentanglement in a ``.win``, with the meaning that Wannier90 3.1 gives them."""

import numpy as np

from ...core.errors import InputError
from ...core.lattice.mesh import KMesh
from ...core.numerics.linalg import Array
from ...core.wannier.disentangle import Windows
from ..text import fortran_numbers
from .win import Win

#: The keywords and the block that say which states a subspace must contain, and which it may.
WINDOW_KEYWORDS = (
    *('dis_win_min', 'dis_win_max', 'dis_froz_min', 'dis_froz_max'),
    *('dis_spheres', 'dis_spheres_num', 'dis_spheres_first_wann'),
)
#: These steer Wannier90's iteration, and leave its goal as it is.
_ITERATION_KEYWORDS = ('dis_num_iter', 'dis_mix_ratio', 'dis_conv_tol', 'dis_conv_window')


def read_windows(win: Win, mesh: KMesh, energies: Array, num_wann: int) -> Windows:
    """Return the windows for ``energies`` in eV, shape (k, bands). Each includes its edges."""
    if 'dis_froz_min' in win.keywords and 'dis_froz_max' not in win.keywords:
        raise InputError(f'{win.name} sets `dis_froz_min` but no `dis_froz_max`: give the top of the frozen window too')
    allowed = _within(win, 'dis_win_min', 'dis_win_max', energies)
    frozen = np.zeros_like(allowed)
    if 'dis_froz_max' in win.keywords:
        frozen = allowed & _within(win, 'dis_froz_min', 'dis_froz_max', energies)

    outside = _outside_spheres(win, mesh)
    if outside.any():
        _check_outside(win, Windows(frozen, allowed), outside, num_wann)
        frozen[outside] = allowed[outside] = _bands_outside(win, energies.shape[1], num_wann)
    windows = Windows(frozen, allowed)
    try:
        windows.check(num_wann)
    except InputError as error:
        stated = ', '.join(f'{key} = {win.keywords[key]}' for key in WINDOW_KEYWORDS[:4] if key in win.keywords)
        raise InputError(f'{error} ({win.name} has {stated})') from None
    return windows


def unheeded_settings(win: Win) -> tuple[str, ...]:
    """Return a warning for the settings that would have given Wannier90, in some version, another subspace."""
    known = (*WINDOW_KEYWORDS, *_ITERATION_KEYWORDS)
    given = [key for key in (*win.keywords, *win.blocks) if key.startswith('dis_') or key == 'site_symmetry']
    names = [key for key in given if key not in known and not _is_off(win, key)]
    if win.number('dis_num_iter', 1) == 0:
        names.append('dis_num_iter = 0')
    if not names:
        return ()
    return (f'the subspace is the smoothest within the energy windows, with no regard to {", ".join(names)}',)


def _is_off(win: Win, key: str) -> bool:
    return win.keywords.get(key, '').lower().strip('.,;') in ('f', 'false')


def _within(win: Win, bottom: str, top: str, energies: Array) -> Array:
    low, high = win.number(bottom, -np.inf), win.number(top, np.inf)
    if high < low:
        raise InputError(f'in {win.name} `{top}` = {high:g} is below `{bottom}` = {low:g}: swap or correct them')
    return (low <= energies) & (energies <= high)


def _outside_spheres(win: Win, mesh: KMesh) -> Array:
    """Return which k-points are not disentangled. A sphere has its centre in reduced units, and its radius in 1/Å."""
    rows, count = win.blocks.get('dis_spheres', []), win.number('dis_spheres_num', 0)
    if count != len(rows):
        raise InputError(
            f'{win.name} has `dis_spheres_num` = {count:g} and {len(rows)} line(s) in a `dis_spheres` block: '
            'give one line for each sphere'
        )
    outside = np.full(len(mesh), bool(rows))
    reciprocal = 2 * np.pi * np.linalg.inv(mesh.cell).T
    for number, line in rows:
        sphere = fortran_numbers(line, win.where(number))
        if len(sphere) != 4 or sphere[3] <= 0:
            raise InputError(f'{win.where(number)}: a sphere needs three coordinates and a radius above zero')
        offsets = mesh.kpoints - sphere[:3]
        # Wannier90 wraps each coordinate by itself, and a half away from zero. In an oblique cell that can miss the
        # nearest image, but the user has tuned the radius to it.
        offsets -= np.trunc(offsets + np.copysign(0.5, offsets))
        outside &= np.linalg.norm(offsets @ reciprocal, axis=1) >= sphere[3]
    return outside


def _bands_outside(win: Win, num_bands: int, num_wann: int) -> Array:
    """Return which bands are taken, whatever their energies, outside the spheres."""
    [first] = win.integers('dis_spheres_first_wann') if 'dis_spheres_first_wann' in win.keywords else [1]
    if first + num_wann - 1 > num_bands:
        raise InputError(
            f'{num_wann} bands from `dis_spheres_first_wann` = {first} on are more than the {num_bands} in the files '
            f'hold: set it to {num_bands - num_wann + 1} or less in {win.name}'
        )
    return np.isin(np.arange(num_bands), np.arange(num_wann) + first - 1)


def _check_outside(win: Win, windows: Windows, outside: Array, num_wann: int) -> None:
    """Refuse energy windows at which Wannier90 stops outside the spheres, although they choose nothing there."""
    empty = outside & ~windows.allowed.any(axis=1)
    if empty.any():
        raise InputError(f'the outer window of {win.name} holds no state at k-point {empty.argmax() + 1}: widen it')
    too_high = outside & (windows.frozen & (windows.allowed.cumsum(axis=1) > num_wann)).any(axis=1)
    if too_high.any():
        raise InputError(
            f'at k-point {too_high.argmax() + 1}, outside the spheres, {win.name} freezes a state above the lowest '
            f'{num_wann} of its outer window: narrow the frozen window, or enlarge the spheres'
        )
