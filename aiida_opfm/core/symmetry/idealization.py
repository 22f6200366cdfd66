"""The symmetry that rounding or a relaxation has hidden in a crystal, and the crystal that has it exactly."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
import spglib

from ..lattice.crystal import Crystal, with_atoms
from ..numerics.linalg import Array, polar
from .crystals import GROUP_TOLERANCE, ask_spglib, for_spglib, without_moments
from .rounding import coordinate_errors, errors_of_thirds, metric_errors
from .space_group import IDENTITY, SiteMap, SpaceGroup, map_sites

#: A move by less than this, in Å, is numerical noise.
_NOISE = 1e-7
#: The shares of the rounding errors that an operation may need, tried in turn until the operations form a group.
_SHARES = (1.0, 0.9, 0.8, 0.6, 0.4, 0.2, 0.05)
#: Two numbers that miss by a whole last digit may be meant to, so they are left alone if that is more than this in Å.
_MAX_TIE = 0.01
#: spglib is not asked for operations that miss by more than this, in Å, which is half the least distance of atoms.
MAX_REACH = 0.25
#: No more operations times atoms than this are tried. Only a supercell with a slight distortion has more.
_MAX_WORK = 3e7
#: The sizes of the matrix elements of the rotations that pw.x tries, which are fixed to the Cartesian axes.
_AXIAL_ELEMENTS = np.array([0, 0.5, np.sqrt(0.75), 1])
#: Rounding turns an axis by less than the first angle. Beyond the second, those elements could be mistaken.
_ROUNDED_AXES, _RELAXED_AXES = 1e-3, 0.05


def symmetrized(crystal: Crystal) -> Crystal | None:
    """Return the crystal with the symmetry that rounding has hidden, or ``None`` if nothing moves.

    An operation counts if rounding explains by how much it misses, coordinate by coordinate (see `rounding`). The
    atoms and the metric are averaged over the group of those operations. The atoms keep their order and their
    periodic images, and the lattice vectors their order and directions.
    """
    if not crystal.symbols:
        return None
    group_of = partial(_hidden_group, metric_error=metric_errors(crystal.cell))
    return _averaged(crystal, coordinate_errors(crystal), group_of, _ROUNDED_AXES)


def idealized(crystal: Crystal, distance: float) -> Crystal:
    """Return the crystal averaged over the group that spglib finds within a ``distance`` in Å. See `symmetrized`."""

    def group_of(crystal: Crystal, _supercell: Array, _errors: Array, rotate: bool) -> list[SiteMap]:
        return list(_near_operations(crystal, distance, rotate)) or _trivial_group(crystal)

    errors = np.tile(distance * np.linalg.norm(np.linalg.inv(crystal.cell), axis=0), (len(crystal.symbols), 1))
    shortest = np.linalg.norm(crystal.cell, axis=1).min()
    return _averaged(crystal, errors, group_of, min(4 * distance / shortest, _RELAXED_AXES)) or crystal


def _averaged(crystal: Crystal, errors: Array, group_of: Callable[..., list[SiteMap]], tilt: float) -> Crystal | None:
    """Return the mean of a crystal over a group, or ``None`` if nothing moves.

    :param errors: how far each reduced coordinate can be from its place.
    :param group_of: gives the group, from the arguments of `_hidden_group`.
    :param tilt: the angle by which an axis of symmetry may have left a Cartesian one.
    """
    magnet, crystal = crystal, without_moments(crystal)
    # The translations come first, because a supercell's lattice can lack rotations that its primitive cell has.
    shifts = group_of(crystal, IDENTITY, errors, rotate=False)
    fractional = crystal.fractional + _moves(shifts)
    supercell = _supercell_matrix(crystal.cell, [shift.operation.translations for shift in shifts])
    firsts, sites = np.unique(np.min([shift.images for shift in shifts], axis=0), return_inverse=True)
    small = with_atoms(crystal, firsts, np.linalg.solve(supercell, crystal.cell), fractional[firsts] @ supercell)
    errors = np.mean([errors[shift.images[firsts]] for shift in shifts], axis=0)

    group = group_of(small, supercell, errors, rotate=True)
    fractional += _moves(group)[sites] @ np.linalg.inv(supercell)
    cell = supercell @ _symmetric_cell(small.cell, group)
    largest_move = max(abs((fractional - crystal.fractional) @ cell).max(), abs(cell - crystal.cell).max())
    if largest_move < _NOISE and not errors_of_thirds(fractional).any():
        return None

    fractional += _origin_shift(small.cell, group, errors.max(axis=0) @ abs(supercell)) @ np.linalg.inv(supercell)
    cell = cell @ _alignment(np.linalg.solve(supercell, cell), group, tilt)
    if max(abs(fractional @ cell - crystal.positions).max(), abs(cell - crystal.cell).max()) < _NOISE:
        return None
    turn = polar(np.linalg.solve(crystal.cell, cell))
    moments = None if magnet.moments is None else magnet.moments @ turn
    return replace(magnet, cell=cell, positions=fractional @ cell, moments=moments)


def _hidden_group(
    crystal: Crystal, supercell: Array, errors: Array, rotate: bool, metric_error: Array
) -> list[SiteMap]:
    """Return the group of operations that the crystal misses by no more than its rounding errors.

    :param supercell: the cell in which the numbers were rounded, and the errors are given, in units of the crystal's.
    :param rotate: whether to look for rotations, or for translations alone.
    """
    written, inverse = supercell @ crystal.cell, np.linalg.inv(supercell)
    metric, lengths = written @ written.T, np.linalg.norm(written, axis=1)
    # A misfit holds up to three errors (x - y against another atom's x), and spglib adds those of its first atom.
    largest = max(np.linalg.norm(errors * lengths, axis=1).max(), (metric_error.diagonal() / lengths).max())
    reach = min(6 * largest, MAX_REACH)

    def share_needed(one: SiteMap) -> float:
        matrix = supercell @ one.operation.rotations.T @ inverse
        strain = abs(matrix @ metric @ matrix.T - metric) / (abs(matrix) @ metric_error @ abs(matrix).T + metric_error)
        misfits, allowed = one.misfits @ inverse, errors @ abs(matrix) + errors[one.images]
        if strain.max() > 0.99:  # 4.000 and 4.001 are not two roundings of one length.
            return np.inf
        # The translation is free, so what counts is whether the atoms' intervals for it have a point in common.
        for share in reversed(_SHARES[1:]):
            if ((misfits - share * allowed).max(axis=0) <= (misfits + share * allowed).min(axis=0)).all():
                return max(share, strain.max())
        # 0.1235 and 0.8765 can both be rounded up, and then miss by the whole error. But 0.412 and 0.413 are not two
        # roundings of one height, so the translation is no longer free.
        translation = one.operation.translations @ inverse
        misfits = misfits + translation - np.rint(24 * translation) / 24
        is_tie = (abs(misfits) <= 1.001 * allowed).all() and abs(misfits * lengths).max() < _MAX_TIE
        return 1.0 if is_tie else np.inf

    scored = [(share_needed(one), one) for one in _near_operations(crystal, reach, rotate)]
    for share in _SHARES:
        group = [one for needed, one in scored if needed <= share]
        if group and _is_closed(group):
            return group
    return _trivial_group(crystal)


def _trivial_group(crystal: Crystal) -> list[SiteMap]:
    return list(map_sites(SpaceGroup.spinless(IDENTITY[None], np.zeros((1, 3))), crystal))


def _near_operations(crystal: Crystal, reach: float, rotate: bool) -> Iterator[SiteMap]:
    """Yield the operations that take each atom to within about ``reach`` Å of one of its kind, with no mean misfit."""
    for tolerance in (reach, reach / 4, reach / 16):
        found = ask_spglib(spglib.get_symmetry, for_spglib(crystal), symprec=tolerance)
        if found is None:
            continue
        wanted = rotate | (found['rotations'] == IDENTITY).all(axis=(1, 2))
        if wanted.sum() * len(crystal.symbols) <= _MAX_WORK:
            break
    else:
        return
    for one in map_sites(SpaceGroup.spinless(found['rotations'], found['translations'])[wanted], crystal):
        mean = one.misfits.mean(axis=0)
        operation = replace(one.operation, translations=one.operation.translations + mean)
        yield replace(one, operation=operation, misfits=one.misfits - mean)


def _is_closed(operations: list[SiteMap]) -> bool:
    """Return whether all products are among the operations. Each is known by its matrix and its image of one atom."""
    matrices, which = np.unique([one.operation.rotations.T for one in operations], axis=0, return_inverse=True)
    which, first_images = which.ravel(), np.array([one.images[0] for one in operations])
    present = np.zeros((len(matrices), len(operations[0].images)), dtype=bool)
    present[which, first_images] = True
    for one in operations:
        equal = ((matrices @ one.operation.rotations.T)[:, None] == matrices).all(axis=(2, 3))
        if not equal.any(axis=1).all():
            return False
        if not present[equal.argmax(axis=1)[which], one.images[first_images]].all():
            return False
    return True


def _moves(group: list[SiteMap]) -> Array:
    """Return what takes each atom to its average over the group, in reduced coordinates."""
    total = np.zeros_like(group[0].misfits)
    for one in group:
        total[one.images] -= one.misfits
    return total / len(group)


def _supercell_matrix(cell: Array, translations: list[Array]) -> Array:
    """Return the cell's vectors in units of the lattice that has these reduced ``translations`` too."""
    if len(translations) == 1:
        return IDENTITY
    points = (cell, translations, [1] * len(translations))
    small = ask_spglib(spglib.standardize_cell, points, True, no_idealize=True, symprec=GROUP_TOLERANCE)[0]
    return np.rint(cell @ np.linalg.inv(small)).astype(int)


def _symmetric_cell(cell: Array, group: list[SiteMap]) -> Array:
    """Return the cell, strained and not rotated, whose metric is the average over the group."""
    inverse = np.linalg.inv(cell)
    rotations = np.array([inverse @ one.operation.rotations.T @ cell for one in group])
    squares, axes = np.linalg.eigh((rotations @ rotations.swapaxes(1, 2)).mean(axis=0))
    return cell @ (axes * np.sqrt(squares)) @ axes.T


def _origin_shift(cell: Array, group: list[SiteMap], errors: Array) -> Array:
    """Return the shift of all atoms, of the size of their ``errors``, that makes translations simple fractions.

    An average moves the symmetry elements a little off the origin, and pw.x drops an operation whose translation is
    0.0003 or 0.5003.
    """
    slopes = np.concatenate([np.eye(3) - one.operation.rotations for one in group])
    translations = np.concatenate([one.operation.translations for one in group])
    lacking = np.rint(12 * translations) / 12 - translations
    near = abs(lacking) <= 2 * abs(slopes) @ errors
    shift = np.linalg.lstsq(slopes[near] @ np.linalg.inv(cell).T, lacking[near], rcond=1e-8)[0] @ np.linalg.inv(cell)
    if np.allclose(slopes[near] @ shift, lacking[near], rtol=0, atol=1e-9) and (abs(shift) <= 2 * errors).all():
        return shift
    return np.zeros(3)


def _alignment(cell: Array, group: list[SiteMap], tilt: float) -> Array:
    """Return the slight rotation that puts symmetry axes back on the Cartesian ones, where pw.x looks for them."""
    inverse, total = np.linalg.inv(cell), np.zeros((3, 3))
    for one in group:
        rotation = inverse @ one.operation.rotations.T @ cell
        exact = np.sign(rotation) * _AXIAL_ELEMENTS[abs(abs(rotation)[..., None] - _AXIAL_ELEMENTS).argmin(axis=-1)]
        if abs(rotation - exact).max() < tilt:
            total += rotation.T @ exact
    return scipy.linalg.polar(total)[0]
