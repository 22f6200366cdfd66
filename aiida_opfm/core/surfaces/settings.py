"""What the user may choose about a surface spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..errors import InputError
from ..lattice.path import Corners

#: The most points along the path, in the window, and across a cut.
_MAX_POINTS = 100_000
#: For each setting that holds numbers: the dimensions of their array, NumPy's letters for their kind, and the cure.
_FORMS = {
    'miller': (1, 'iu', 'three whole numbers, as in (0, 0, 1)'),
    'hints': (2, 'iuf', 'a list of k-points, each with three reduced coordinates'),
    'window': (1, 'iuf', 'the lowest and the highest energy, as in (-1, 1)'),
    'points': (1, 'iu', 'the numbers of k-points and of energies, as in (200, 200)'),
    'broadening': (0, 'iuf', 'an energy in eV'),
    'cuts': (1, 'iuf', 'a list of energies, as in [0.0], or [] for none'),
    'slab': (0, 'iu', 'a whole number of layers'),
    'fermi_energy': (0, 'iuf', 'an energy in eV'),
}


@dataclass(frozen=True)
class SurfaceSettings:
    """The arguments of `surface_spectrum`, checked."""

    miller: Sequence[int] | None = None
    cell: str = 'conventional'
    termination: str | int | None = None
    hints: Sequence[Sequence[float]] = ()
    path: Corners | None = None
    window: Sequence[float] | None = None
    points: Sequence[int] = (200, 200)
    broadening: float | None = None
    cuts: Sequence[float] | None = None
    slab: int | None = None
    fermi_energy: float | None = None

    def __post_init__(self) -> None:
        if self.cell not in ('conventional', 'model'):
            raise InputError(f'Miller indices cannot refer to the cell `{self.cell}`: choose conventional or model')
        for name, (dimensions, kinds, example) in _FORMS.items():
            if (value := getattr(self, name)) is not None and not _has_form(value, dimensions, kinds):
                raise InputError(f'the setting `{name}` is {value!r}: give {example}')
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
        return cls(**{name: value for name, value in values.items() if value is not None})


def _has_form(value: Any, dimensions: int, kinds: str) -> bool:
    try:
        array = np.array(value)
    except ValueError:  # Its rows differ in length.
        return False
    return (array.ndim == dimensions and array.dtype.kind in kinds) or (dimensions > 0 and array.shape == (0,))
