"""What the user may choose about a surface spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..errors import InputError

#: The most points along the path, in the window, and across a cut.
_MAX_POINTS = 100_000


@dataclass(frozen=True)
class SurfaceSettings:
    """Each setting that is ``None`` is chosen from the model. Energies are in eV, and count from the Fermi energy.

    :param miller: the plane, or the edge of a layer.
    :param cell: whether ``miller`` refers to the ``conventional`` cell or to the ``model``'s own.
    :param termination: the number of a termination, from 1 for the weakest bonds, or the atoms of its top plane.
    :param hints: reduced k-points of the bulk's nodes or narrowest gaps. The path passes their projections, and the
        plane keeps opposite nodes apart. By default they are searched for.
    :param path: the corners of the path, each a name or reduced coordinates, as in ``K G M`` or ``0,0 0.5,0``.
    :param window: the lowest and the highest energy.
    :param points: the number of k-points on the path, and of energies.
    :param broadening: η in G(E + iη). By default it is 1.5 steps between two energies.
    :param cuts: the energies of the constant-energy cuts. By default a half-infinite crystal has one, at 0.
    :param slab: the number of layers of a slab, whose bands take the place of the half-infinite crystal's spectrum.
    :param fermi_energy: the zero of energy, on the scale of the model's Hamiltonian.
    """

    miller: Sequence[int] | None = None
    cell: str = 'conventional'
    termination: str | None = None
    hints: Sequence[Sequence[float]] = ()
    path: str | None = None
    window: Sequence[float] | None = None
    points: Sequence[int] = (200, 200)
    broadening: float | None = None
    cuts: Sequence[float] | None = None
    slab: int | None = None
    fermi_energy: float | None = None

    def __post_init__(self) -> None:
        if self.cell not in ('conventional', 'model'):
            raise InputError(f'Miller indices cannot refer to the cell `{self.cell}`: choose conventional or model')
        if any(len(hint) != 3 for hint in self.hints):
            raise InputError('a k-point of the bulk needs three reduced coordinates')
        for name in ('hints', 'window', 'broadening', 'cuts', 'fermi_energy'):
            if (value := getattr(self, name)) is not None and not (abs(np.array(value, dtype=float)) < 1e8).all():
                raise InputError(f'the setting `{name}` is {value}: give finite numbers')
        if self.window is not None and not (len(self.window) == 2 and self.window[0] < self.window[1]):
            raise InputError('the window is empty: give its lowest energy and then its highest, as in --window -1 1')
        if len(self.points) != 2 or not all(2 <= count <= _MAX_POINTS for count in self.points):
            raise InputError(f'the numbers of k-points and of energies must be from 2 to {_MAX_POINTS}')
        if self.broadening is not None and self.broadening < 1e-7:
            raise InputError('the broadening is too small: give 1e-7 eV or more')
        if self.slab is not None and self.slab < 1:
            raise InputError(f'a slab cannot have {self.slab} layers: give 1 or more')

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> 'SurfaceSettings':
        """Return the settings in a dictionary."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(values) - set(known)):
            raise InputError(f'a surface has no setting `{unknown[0]}`: choose from {", ".join(known)}')
        return cls(**values)
