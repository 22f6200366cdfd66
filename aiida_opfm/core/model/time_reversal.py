"""Whether a model has time reversal, and of which kind."""

from dataclasses import dataclass, replace

import numpy as np

from ..bands import kramers_splittings
from ..numerics.linalg import Array, dagger
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, TIME_REVERSAL, SiteMap, map_sites
from ..tolerances import TOLERANCES
from .hamiltonian import Hamiltonian
from .operators import can_solve, solve_reversal
from .orbitals import representation
from .symmetry_check import SymmetryCheck
from .tight_binding import TightBindingModel, changed

#: Levels that differ by less than this, in eV, are equal by construction, and not by a fit.
_EXACT = 1e-7
#: The two spins of an orbital are at most this share of the cube root of the cell's volume apart.
_SAME_PLACE = 0.1
#: The stated spins are wrong if Kramers pairs are split, on average, by less than the first share of the width of the
#: spectrum, while flipping those spins changes H(k) by more than the second.
_PAIRED, _MISMATCH = 0.005, 0.02
_POINTS = np.array([[0, 0, 0], [137, 291, 413], [419, -173, 67], [-311, 43, 229], [31, 457, -359]]) / 1000


@dataclass(frozen=True, eq=False)
class TimeReversal:
    """What H says about time reversal.

    :param operator: the operator, if H commutes with one that acts within each site.
    :param kramers: whether that squares to -1. With no operator: whether the energies come in Kramers pairs, as for
        maximally localised functions, which time reversal need not map on each other. The Wilson loops must confirm it.
    :param splitting: the largest difference between the energies of occupied Kramers partners, in eV.
    :param breaking: by how many eV H fails to commute with the operator at the edges of the gap, or else the splitting.
    """

    operator: Operator | None
    kramers: bool
    splitting: float
    breaking: float

    def imposed_on(self, model: TightBindingModel) -> TightBindingModel:
        """Return the model with the mean of H and its image, whose symmetry is exact."""
        if self.operator is None:
            return model
        matrix, hoppings = self.operator.matrix, model.hamiltonian.hoppings
        mean = (hoppings + matrix @ hoppings.conj() @ dagger(matrix)) / 2
        return changed(model, hamiltonian=Hamiltonian(model.hamiltonian.cells, mean))


def find_time_reversal(check: SymmetryCheck) -> TimeReversal:
    """Return the time reversal of a model. One that squares to -1 goes first."""
    model = check.model
    site_map = next(map_sites(TIME_REVERSAL[None], check.sites.crystal))
    at_edges = np.minimum(TOLERANCES.splitting(check.gap), check.gaps / 2)

    def guess(spins: Array | None) -> Operator | None:
        orbitals = replace(model.orbitals, spins=spins)
        return representation(orbitals, check.sites.of_orbital, site_map, model.crystal.cell)

    def search(named: Operator | None, square: int) -> Operator | None:
        if named is not None and check.breaking(named, at_edges).tolerable:
            return named
        solved = solve_reversal(check, site_map, square)
        return solved if solved is not None and check.breaking(solved, at_edges).tolerable else None

    splittings = _splittings(check)
    splitting = float(splittings.max())
    paired = model.occupied % 2 == 0 and model.has_spinors
    paired = paired and bool((splittings <= check.allowances(at_edges)[:, : model.occupied]).all())
    flip = None if model.spins is None else guess(model.spins)
    if paired and (operator := search(flip, -1)):
        return TimeReversal(operator, True, splitting, check.breaking(operator).energy)
    # In an exact model with both spins on each site the search would have found it: another symmetry makes the pairs.
    if splitting < _EXACT and flip is not None and can_solve(check.sites):
        paired = False
    if paired and (model.spinors or model.spins is not None):
        return TimeReversal(None, True, splitting, splitting)
    operator = search(guess(None), 1)
    return TimeReversal(operator, paired and operator is None, splitting, splitting)


def _splittings(check: SymmetryCheck) -> Array:
    """Return how far each occupied level is from its Kramers partner, in eV. An odd number of bands has no pairs."""
    count, kpoints = check.model.occupied, check.kpoints
    energies, opposite = check.energies[:, :count], np.linalg.eigvalsh(check.at_images(-IDENTITY))[:, :count]
    return (
        abs(energies - opposite)
        if count % 2
        else kramers_splittings(energies, opposite, ~(2 * kpoints % 1).any(axis=1))
    )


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
    energies, invariant = model.hamiltonian.energies(_POINTS), ~_POINTS.any(axis=1)
    splitting = kramers_splittings(energies, model.hamiltonian.energies(-_POINTS), invariant).mean(axis=1).max()
    width = np.ptp(energies)
    if len(up) > 1 and splitting < _PAIRED * width and spin_flip_error(model, True) > _MISMATCH * width:
        return None, 'the bands have Kramers pairs, but time reversal does not take each spin up to its spin down'
    return np.column_stack([up, down]).ravel(), None
