"""Whether a model has time reversal, of which kind, and whether its breaking is noise or a magnet's."""

from dataclasses import dataclass, replace

import numpy as np

from ..bands import kramers_splittings
from ..numerics.linalg import Array
from ..symmetry.magnetism import is_magnet
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, TIME_REVERSAL, SiteMap, map_sites
from ..tolerances import TOLERANCES
from .orbitals import representation
from .symmetry_check import SymmetryCheck
from .tight_binding import TightBindingModel

#: The two spins of an orbital are at most this share of the cube root of the cell's volume apart.
_SAME_PLACE = 0.1
#: The stated spins are wrong if Kramers pairs are split, on average, by less than the first share of the width of the
#: spectrum, while flipping those spins changes H(k) by more than the second.
_PAIRED, _MISMATCH = 0.005, 0.02
_POINTS = np.array([[0, 0, 0], [137, 291, 413], [419, -173, 67], [-311, 43, 229], [31, 457, -359]]) / 1000


@dataclass(frozen=True, eq=False)
class TimeReversal:
    """What H says about time reversal.

    :param operator: one that acts within each site and maps the occupied states on each other, if there is any.
    :param kramers: whether the bands come in Kramers pairs, by an operator whose square is -1, or with none.
    :param in_hoppings: whether H has the operator but for noise, so that it can be imposed.
    :param breaking: by how many eV H misses it, and ``splitting`` by how many the bands do.
    :param ambiguous: whether the bands have its pairs, but H has the symmetry of an antiferromagnet with such pairs.
    """

    operator: Operator | None = None
    kramers: bool = False
    in_hoppings: bool = False
    breaking: float = np.inf
    splitting: float = np.inf
    ambiguous: bool = False

    @property
    def in_orbitals(self) -> bool:
        """Whether the bands show little of the breaking, as for functions not made from symmetric orbitals."""
        return self.splitting <= TOLERANCES.shown_by_bands * self.breaking

    @property
    def holds(self) -> bool:
        """Whether the model is taken to be no magnet."""
        return self.kramers or self.in_hoppings


def find_time_reversal(check: SymmetryCheck, assumed: bool | None) -> TimeReversal:
    """Return the time reversal of a model. One that squares to -1 goes first.

    :param assumed: true if any breaking is known to be noise, and false if it is known to be a magnet's.
    """
    model = check.model
    if not model.has_spinors:
        return _with_square(check, 1, assumed)
    spinful, stated = _with_square(check, -1, assumed), model.spinors or model.spins is not None
    if spinful.in_hoppings or (spinful.kramers and stated):
        return spinful
    spinless = _with_square(check, 1, False if stated else assumed)
    return (
        replace(spinless, breaking=spinful.breaking, splitting=spinful.splitting) if spinless.in_hoppings else spinful
    )


def _with_square(check: SymmetryCheck, square: int, assumed: bool | None) -> TimeReversal:
    found = check.best(next(map_sites(TIME_REVERSAL[None], check.sites.crystal)), square)
    splitting = check.mismatch(TIME_REVERSAL, kramers=square < 0)
    broken = TimeReversal(breaking=np.inf if found is None else found.size, splitting=splitting)
    in_bands = replace(broken, operator=found.operator if found and found.maps_states else None, kramers=square < 0)
    paired = splitting <= max(check.rounding, min(check.gap / 2, 2 * check.most_noise))
    if found is None:
        return in_bands if assumed or (paired and assumed is None) else broken
    imposed = replace(in_bands, operator=found.operator, in_hoppings=True)
    if found.size <= check.rounding or assumed:
        return imposed
    if assumed is False or splitting > 2 * check.most_noise:
        return broken

    # An antiferromagnet can hide its field from the bands, but only by a symmetry that H then has.
    shown = not broken.in_orbitals
    if check.is_field(found) and (shown or 10 * check.best_kept((True,)) < found.size):
        return broken
    selective = check.is_selective(found)
    if found.size <= check.most_noise and not selective:
        return imposed
    if not paired or (selective and (shown or square > 0)):
        return broken
    inversions = [
        check.best(one)
        for one in check.candidates
        if (one.operation.on_kpoints == IDENTITY).all() and one.operation.reversals
    ]
    if square < 0 and any(one and TOLERANCES.far_better * one.size < found.size for one in inversions):
        return replace(broken, ambiguous=True)
    return imposed if found.maps_states else in_bands


def spin_flip_error(model: TightBindingModel, spinors: bool) -> float:
    """Return the largest ‖T H(k) T⁻¹ − H(−k)‖ on a few k-points in eV: T = -iσ_y K, or K without ``spinors``."""
    one_site = SiteMap(TIME_REVERSAL, np.zeros(1, dtype=int), np.zeros((1, 3), dtype=int), np.zeros((1, 3)))
    orbitals = replace(model.orbitals, momenta=0 * model.orbitals.momenta, spins=model.spins if spinors else None)
    operator = representation(orbitals, np.zeros(len(orbitals), dtype=int), one_site, model.crystal.cell)
    if operator is None:
        return np.inf
    change = operator.transform(_POINTS, model.hamiltonian.at(_POINTS)) - model.hamiltonian.at(-_POINTS)
    return float(np.linalg.norm(change, 2, axis=(1, 2)).max())


def spin_order(model: TightBindingModel) -> tuple[Array | None, str | None]:
    """Return the order of the orbitals in which each spin up is followed by its spin down, or why there is none."""
    if model.spins is None:
        return None, 'the model does not say which spin each orbital has'
    up, down = np.flatnonzero(model.spins > 0), np.flatnonzero(model.spins < 0)
    reach = _SAME_PLACE * abs(np.linalg.det(model.crystal.cell)) ** (1 / 3)
    if len(up) != len(down) or np.linalg.norm(model.centres[up] - model.centres[down], axis=1).max() > reach:
        return None, 'the orbitals do not come in pairs of spin up and spin down at one place'
    order = np.column_stack([up, down]).ravel()
    if is_magnet(model.crystal):  # An antiferromagnet has Kramers pairs too, which no flip of the spins relates.
        return order, None
    energies, invariant = model.hamiltonian.energies(_POINTS), ~_POINTS.any(axis=1)
    splitting = kramers_splittings(energies, model.hamiltonian.energies(-_POINTS), invariant).mean(axis=1).max()
    width = np.ptp(energies)
    if len(up) > 1 and splitting < _PAIRED * width and spin_flip_error(model, True) > _MISMATCH * width:
        return None, 'the bands have Kramers pairs, but time reversal does not take each spin up to its spin down'
    return order, None
