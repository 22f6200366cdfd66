"""The options of the search."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError
from .orbitals import parse_name

_CHOICES = {'solver': ('lbfgs', 'givens'), 'penalty': ('full', 'diagonal'), 'initial': ('random', 'identity')}
_MAX_STARTS = 1000


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    """What the user may fix instead of leaving it to the search.

    :param orbitals: the set {h}: ``auto``, ``shells:N`` or ``cells:0,1,-1,...``.
    :param lagrange: the multiplier λ, or ``None`` to try several.
    :param solver: ``lbfgs``, or the paper's ``givens``.
    :param starts: the starts for each set and λ, or ``None`` for 4, and 24 with ``plain``.
    :param seed: fixes the random starts.
    :param plain: the paper's method alone: no refinement, and the lowest Lagrangian wins.
    :param penalty: ``full``, or ``diagonal`` for the Lagrangian of the method's first paper.
    :param initial: ``random``, or ``identity`` for one start from the first N orbitals.
    :param own_guess: also try the first N orbitals as they are, which is where Wannier90 would start. Only with the
        set ``auto``, and not if ``plain``.
    :param real: where there are real functions, take them even if complex ones have a lower spread.
    """

    orbitals: str = 'auto'
    lagrange: float | None = None
    solver: str = 'lbfgs'
    starts: int | None = None
    seed: int = 0
    plain: bool = False
    penalty: str = 'full'
    initial: str = 'random'
    own_guess: bool = False
    real: bool = False

    def __post_init__(self) -> None:
        if self.orbitals != 'auto':
            parse_name(str(self.orbitals))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f'`{name}` must be {" or ".join(choices)}, not `{getattr(self, name)}`')
        if self.lagrange is not None and not (isinstance(self.lagrange, int | float) and 0 <= self.lagrange < math.inf):
            raise InputError(f'`lagrange` must be a finite number, zero or more, not `{self.lagrange}`')
        if self.starts is not None and not (type(self.starts) is int and 1 <= self.starts <= _MAX_STARTS):
            raise InputError(f'`starts` must be a whole number from 1 to {_MAX_STARTS}, not `{self.starts}`')
        if type(self.seed) is not int or not 0 <= self.seed < 2**53:
            raise InputError(f'`seed` must be a whole number from 0 to 2^53, not `{self.seed}`')
        for name in ('plain', 'own_guess', 'real'):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f'`{name}` must be true or false, not `{getattr(self, name)}`')
        if self.initial == 'identity' and self.starts not in (None, 1):
            raise InputError('starts from the identity are all the same: leave out `starts`, or start at random')

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> 'SearchSettings':
        """Return the settings in a dictionary, refusing keys that are none of them."""
        known = [field.name for field in fields(cls)]
        for key in values:
            if key not in known:
                raise InputError(f'the search has no option `{key}`: choose from {", ".join(known)}')
        return cls(**values)

    @property
    def starts_per_round(self) -> int:
        """The number of starts for each set and λ."""
        return 1 if self.initial == 'identity' else self.starts or (24 if self.plain else 4)
