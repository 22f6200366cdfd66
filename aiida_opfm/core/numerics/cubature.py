"""Adaptive cubature on boxes in three dimensions, with products of Gauss rules.

SciPy's `cubature` halves a box along all axes at once, takes 15³ points or more in each, and cannot start from a given
partition. Here each point costs a diagonalisation, and the places of the peaks are known beforehand.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from .linalg import Array

#: The Gauss points along each edge of a box.
ORDER = 4
#: The value is watched while the roughness falls by this factor. The error is then at least this share of it,
_FALL, _LEAST_SHARE = 3.0, 0.5
#: and until then it is this multiple of it.
_UNWATCHED = 2.0


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes with their edges along the axes. Both fields have the shape (boxes, 3)."""

    centres: Array
    widths: Array

    @classmethod
    def regular(cls, shape: Array, corner: Array) -> 'Boxes':
        """Return the unit cube with its lowest corner at ``corner``, cut into equal boxes."""
        centres = corner + (np.indices(tuple(shape)).reshape(3, -1).T + 0.5) / shape
        return cls(centres, np.ones_like(centres) / shape)

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, index: Array) -> 'Boxes':
        return Boxes(self.centres[index], self.widths[index])

    def __add__(self, other: 'Boxes') -> 'Boxes':
        return Boxes(np.vstack([self.centres, other.centres]), np.vstack([self.widths, other.widths]))

    def gauss_points(self) -> Array:
        """Return the coordinates of the Gauss points along each axis, shape (boxes, 3, `ORDER`)."""
        return self.centres[..., None] + self.widths[..., None] * legendre.leggauss(ORDER)[0] / 2

    def halves(self, axes: Array) -> 'Boxes':
        """Cut each box across its own axis, and return all lower halves and then all upper ones."""
        steps = np.eye(3)[axes] * self.widths / 4
        widths = self.widths - 2 * steps
        return Boxes(self.centres - steps, widths) + Boxes(self.centres + steps, widths)


class Cubature:
    """The integral of a function over some boxes, which are halved where the error is largest.

    :param function: takes boxes, and returns its values at all combinations of their `Boxes.gauss_points`, with the
        last axis running fastest.
    """

    def __init__(self, function: Callable[[Boxes], Array], boxes: Boxes) -> None:
        self._function = function
        self.boxes = boxes
        self._values, self._errors = self._integrate(boxes)
        self._history = [(self.value, self._roughness)]

    @property
    def value(self) -> float:
        """The integral."""
        return float(self._values.sum())

    @property
    def error(self) -> float:
        """An estimate of the error: how far the value has moved while the boxes became three times smoother.

        If the error is in proportion to the roughness, that is twice the error. It is never taken to be much below the
        roughness, since a value can stand still by chance.
        """
        moved = 0.0
        for value, roughness in reversed(self._history):
            change = abs(value - self.value)
            if roughness > _FALL * self._roughness:
                # Of a longer fall, only the last part counts.
                return max(moved, change * _FALL * self._roughness / roughness, _LEAST_SHARE * self._roughness)
            moved = max(moved, change)
        return max(moved, _UNWATCHED * self._roughness)

    @property
    def _roughness(self) -> float:
        """The errors that the boxes predict for themselves. They have either sign, and are added in quadrature."""
        return float(np.linalg.norm(self._errors))

    def refine(self, limit: int) -> None:
        """Halve the boxes that hold half of the squared error, each across its worst axis, but at most ``limit``."""
        squares = (self._errors**2).sum(axis=1)
        order = np.argsort(-squares, kind='stable')
        count = min(int(np.searchsorted(squares[order].cumsum(), squares.sum() / 2)) + 1, limit)
        worst = np.isin(np.arange(len(order)), order[:count])
        self.subdivide(worst, self.boxes[worst].halves(self._errors[worst].argmax(axis=1)))

    def subdivide(self, chosen: Array, parts: Boxes) -> None:
        """Replace the boxes for which ``chosen`` is true by ``parts``, which must fill the same space."""
        values, errors = self._integrate(parts)
        self.boxes = self.boxes[~chosen] + parts
        self._values = np.concatenate([self._values[~chosen], values])
        self._errors = np.concatenate([self._errors[~chosen], errors])
        self._history.append((self.value, self._roughness))

    def _integrate(self, boxes: Boxes) -> tuple[Array, Array]:
        """Return the integral over each box, and its error along each axis, shape (boxes, 3).

        The points give the function's Legendre coefficients below the degree p = `ORDER`, and the rule is exact below
        2p. If the coefficients fall geometrically, those of degree 2p are to those near p as these are to the whole.
        """
        nodes, weights = legendre.leggauss(ORDER)
        values = self._function(boxes)
        values = (values.reshape(len(boxes), -1) * boxes.widths.prod(axis=1)[:, None]).reshape(-1, *[ORDER] * 3)
        basis = legendre.legvander(nodes, ORDER - 1) * np.sqrt(2 * np.arange(ORDER) + 1) * weights[:, None] / 2
        coefficients = np.einsum('bijk,il,jm,kn->blmn', values, basis, basis, basis, optimize=True)
        squares = coefficients**2
        spectra = np.stack([squares.sum(axis=others) for others in ((2, 3), (1, 3), (1, 2))], axis=1)
        highest = spectra[..., -1] + spectra[..., -2] / 4
        return coefficients[:, 0, 0, 0], highest / np.sqrt(spectra.sum(axis=-1) + 1e-300)
