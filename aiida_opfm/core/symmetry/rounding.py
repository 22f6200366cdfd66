"""How far rounding can have moved a crystal's numbers, judged by the digits that they have.

The size of a deviation does not tell rounding from an intended distortion: 0.333 is 0.01 Å from 1/3 in a cell of 30 Å,
and a ferroelectric displacement can be less. The digits do: a number is within half a unit of its last digit from
what it stands for, and whoever means a smaller displacement writes more digits.
"""

import numpy as np
from ase.geometry import cell_to_cellpar

from ..lattice.crystal import Crystal
from ..numerics.linalg import Array

#: However many digits they have, positions are uncertain by this much in Å, and the cell by this strain.
MIN_DISPLACEMENT = 2.5e-4
MIN_STRAIN = 5e-5
#: However long the cell, a coordinate is uncertain by no more than this, in Å.
MAX_DISPLACEMENT = 0.05
#: The last digits that count. Numbers with fewer than three decimals are taken to have three: 0.21 is 0.210.
_LAST_DIGITS = (1e-3, 1e-4, 1e-5)
#: The last digit of a cell's angles, in radians.
_LAST_ANGLE_DIGIT = np.radians(0.01)
#: A number that went through Cartesian coordinates and back is this close to what was written.
_CONVERSION_ERROR = 5e-7


def coordinate_errors(crystal: Crystal) -> Array:
    """Return how far each reduced coordinate can be from its true value, shape (atoms, 3)."""
    fractional, inverse = crystal.fractional, np.linalg.inv(crystal.cell)
    lengths = np.linalg.norm(crystal.cell, axis=1)
    thirds = errors_of_thirds(fractional)
    # A centring may have added an exact third to a rounded coordinate.
    errors = np.maximum(thirds, _last_digit(fractional[thirds == 0], parts=3) / 2)
    errors[_is_multiple(fractional, 0.25)] = 0  # Whoever writes 0.5 and 0.501 means them to differ.
    for unit in (1.0, lengths[0]):  # Cartesian positions are written in Å, or in units of the lattice constant.
        cell_error = abs(fractional).sum(axis=1, keepdims=True) * _last_digit(crystal.cell / unit) / 2
        if position_error := _last_digit(crystal.positions / unit) / 2:
            cartesian = unit * (position_error + np.minimum(cell_error, position_error))
            if unit == 1 or not _last_digit(fractional):
                errors = np.maximum(errors, cartesian * abs(inverse).sum(axis=0))
    return np.clip(errors, MIN_DISPLACEMENT * np.linalg.norm(inverse, axis=0), MAX_DISPLACEMENT / lengths)


def errors_of_thirds(fractional: Array) -> Array:
    """Return the error of each coordinate that is a third, sixth or twelfth cut short (0.333, 0.1666), else zero."""
    twelfths = np.rint(12 * fractional)
    deviations = abs(fractional - twelfths / 12)
    cut_short = np.any([_is_multiple(fractional, digit) & (deviations < digit) for digit in _LAST_DIGITS], axis=0)
    return np.where(cut_short & (twelfths % 3 != 0), 1.05 * deviations, 0)


def metric_errors(cell: Array) -> Array:
    """Return how far each scalar product of two lattice vectors can be from its true value, in Å²."""
    lengths = np.linalg.norm(cell, axis=1)
    products = np.outer(lengths, lengths)
    # Either the components of the vectors were rounded, or their lengths and angles.
    by_components = (cell != 0) @ abs(cell).T * _last_digit(cell) / 2
    by_parameters = np.zeros((3, 3))
    if digit := _last_digit(lengths):
        by_parameters += abs(cell @ cell.T) * np.add.outer(1 / lengths, 1 / lengths) * digit / 2
        if _is_multiple(np.radians(cell_to_cellpar(cell)[3:]), _LAST_ANGLE_DIGIT).all():
            by_parameters += (1 - np.eye(3)) * products * _LAST_ANGLE_DIGIT / 2
    return np.max([by_components + by_components.T, by_parameters, 2 * MIN_STRAIN * products], axis=0)


def _last_digit(values: Array, parts: int = 1) -> float:
    """Return the place of the last digit that any of the values needs, or zero if they have many digits."""
    return next((digit for digit in _LAST_DIGITS if _is_multiple(values, digit / parts).all()), 0.0)


def _is_multiple(values: Array, step: float) -> Array:
    return abs(values - step * np.rint(values / step)) < _CONVERSION_ERROR
