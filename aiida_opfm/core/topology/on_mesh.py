"""Chern numbers and Z₂ indices from the overlaps alone, each with its evidence."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..bands import kramers_splittings
from ..bloch import Overlaps
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger, least_eigenvalue
from ..numerics.threads import serial_blas
from ..reasons import Reason
from ..tolerances import TOLERANCES
from .indices import Flow, HalfPlane, Topology, in_users_basis, why_no_pairs, with_chern, with_z2
from .wilson import WilsonLoops, find_loops

#: A flux in rad, or a singular value, that cannot be told from zero.
_NOISE = 0.01

#: The meshes on which the invariants are sought, by dimension. Multiples of six hold the corners of hexagonal zones.
_TOPOLOGY_MESHES = {2: (12, 24, 48, 96, 192), 3: (6, 12, 24, 36)}
#: No finer mesh is tried for them once H(k) on it would have more elements than this.
_MAX_ELEMENTS = 60_000_000
#: Nor, after a mesh that gave no verdict, once the overlaps along one step would have more than this.
_MAX_OVERLAPS = 5_000_000
_FINER = 'use a finer mesh'


@serial_blas
def topology(overlaps: Overlaps, strict: bool = False) -> Topology:
    """Return the invariants that the mesh supports, and the reason for any that it does not.

    With inversion symmetry Z₂ is fixed by the parities at the invariant points, and any even mesh gets it right if
    the gap is open. It is then given even where the mesh leaves the gap in doubt, unless ``strict`` is set.
    """
    mesh = overlaps.mesh
    result = Topology(mesh=[int(size) for size in mesh.shape], direct_gap=overlaps.direct_gap)
    if any(np.greater(overlaps.crystal.extended, mesh.periodic)):
        return replace(result, reason=Reason.ONE_POINT(), too_coarse=True)
    if sum(mesh.periodic) < 2:
        return replace(result, reason=Reason.FEW_DIMENSIONS())
    if (loops := find_loops(mesh)) is None:
        return replace(result, reason=Reason.DISCONNECTED())
    return in_users_basis(_along_loops(result, overlaps, loops, strict), loops.basis)


def _along_loops(result: Topology, overlaps: Overlaps, loops: WilsonLoops, strict: bool) -> Topology:
    """Add the invariants in the basis of the loops, after Fukui, Hatsugai and Suzuki, J. Phys. Soc. Jpn. 74, 1674."""
    links, singular = zip(*(loops.links(overlaps, axis) for axis in range(loops.grid.ndim)), strict=True)
    determinants = [np.linalg.det(link).astype(complex) for link in links]
    pairs = [(0, 1)] if len(links) == 2 else [(1, 2), (2, 0), (0, 1)]
    fluxes = [_planes(_flux(determinants, *pair), *pair) for pair in pairs]
    planes = [_planes(links[pair[1]], *pair) for pair in pairs]
    flows = [
        _flow(len(links), pair, index / len(plane), plane[index])
        for pair, plane in zip(pairs, planes, strict=True)
        for index in _invariant_points(len(plane))
    ]
    total_flux = max(float(abs(flux).max()) for flux in fluxes)
    max_flux = max(total_flux, *(_state_flux(links, *pair) for pair in pairs))
    result = replace(result, max_flux=max_flux, min_link=min(singular), flows=tuple(flows))
    numbers = [np.rint(flux.sum(axis=(1, 2)) / (2 * np.pi)).astype(int) for flux in fluxes]

    if overlaps.direct_gap is not None and overlaps.direct_gap < TOLERANCES.isolated:
        return replace(result, reason=Reason.NOT_ISOLATED(gap=overlaps.direct_gap))
    by_parity = total_flux < _NOISE < min(singular) and min(loops.grid.shape) > 2 and _doubly_degenerate(overlaps)
    in_doubt = total_flux > TOLERANCES.flux or max_flux > (
        TOLERANCES.paired_flux if by_parity else TOLERANCES.state_flux
    )
    invariant_fluxes = [flux[index] for flux in fluxes for index in _invariant_points(len(flux))]
    if doubt := _doubt(loops, max_flux if in_doubt else None, min(singular)):
        result = replace(result, reason=doubt, too_coarse=True)
        verdict = _with_z2(result, overlaps, loops, invariant_fluxes) if by_parity and not strict else result
        return result if verdict.z2 is None else replace(verdict, reason=Reason.BY_PARITY(doubt=doubt))

    result = with_chern(result, numbers, _FINER)
    if result.chern is None or any(result.chern):
        return result
    result = _with_z2(result, overlaps, loops, invariant_fluxes)
    if result.z2 is not None and total_flux > _NOISE and min(singular) < TOLERANCES.z2_link:
        return replace(result, z2=None, reason=Reason.WEAK_LINK_FOR_Z2(link=min(singular)), too_coarse=True)
    return result


def _doubt(loops: WilsonLoops, excessive_flux: float | None, min_link: float) -> str | None:
    """Return what speaks against trusting any invariant from this mesh."""
    if min(loops.grid.shape) < 3:
        return Reason.TWO_POINTS()
    if excessive_flux is not None:
        return Reason.LARGE_FLUX(flux=excessive_flux / np.pi)
    return Reason.WEAK_LINK(link=min_link) if min_link < TOLERANCES.link else None


def _with_z2(result: Topology, overlaps: Overlaps, loops: WilsonLoops, fluxes: list[Array]) -> Topology:
    """Add Z₂, given the fluxes through the invariant planes."""
    if reason := why_no_pairs(overlaps.num_bands, overlaps.spinors):
        return replace(result, reason=reason)
    splitting = _energy_splitting(overlaps, loops) if loops.centred else 0.0
    if splitting > TOLERANCES.splitting(overlaps.direct_gap or 0):
        return replace(result, reason=Reason.UNPAIRED(splitting=f'{splitting:.3f} eV'))
    if not loops.centred or any(size % 2 for size in loops.grid.shape):
        return replace(result, reason=Reason.ODD_MESH(), too_coarse=True)
    halves = [
        HalfPlane(2 * np.pi * flow.centres[0], 2 * np.pi * flow.centres[len(flux) // 2], flux[: len(flux) // 2].sum())
        for flow, flux in zip(result.flows, fluxes, strict=True)
    ]
    result = with_z2(result, halves, _FINER, min(TOLERANCES.phase_splitting, np.pi / overlaps.num_bands))
    if result.z2 is not None and splitting > TOLERANCES.energy_splitting:
        return replace(result, reason=Reason.NEARLY_PAIRED(splitting=1000 * splitting, gap=overlaps.direct_gap))
    return result


def converged_topology(model: TightBindingModel) -> Topology:
    """Return a model's invariants from ever finer even meshes, as soon as two in a row agree."""
    previous, dimension = None, sum(model.crystal.pbc)
    for size in _TOPOLOGY_MESHES.get(dimension, (12,)):
        if previous is not None and size**dimension * len(model.centres) ** 2 > _MAX_ELEMENTS:
            break
        if previous == (None, None) and size**dimension * model.occupied**2 > _MAX_OVERLAPS:
            break
        result = topology(model.solve([size])[0], strict=True)
        if not result.too_coarse and previous == (result.chern, result.z2):
            break
        previous = result.chern, result.z2
    return result


def _doubly_degenerate(overlaps: Overlaps) -> bool:
    """Return whether the bands come in pairs at every k-point, as with inversion and time reversal together."""
    energies = overlaps.energies
    if energies is None or overlaps.num_bands % 2:
        return False
    return bool(abs(energies[:, 1::2] - energies[:, ::2]).max() < TOLERANCES.energy_splitting / 10)


def _invariant_points(size: int) -> list[int]:
    """Return the points of a closed line that time reversal leaves in place."""
    return [0] if size % 2 else [0, size // 2]


def _planes(array: Array, first: int, second: int) -> Array:
    """Return values on the box of the loops, or matrices on it, with the axes (plane, ``first``, ``second``)."""
    if array.ndim in (2, 4):
        return array[None]
    return np.moveaxis(array, (3 - first - second, first, second), (0, 1, 2))


def _flux(determinants: list[Array], first: int, second: int) -> Array:
    """Return the Berry flux through each plaquette."""
    one, other = determinants[first], determinants[second]
    return -np.angle(one * np.roll(other, -1, first) * np.roll(one, -1, second).conj() * other.conj())


def _state_flux(links: tuple[Array, ...], first: int, second: int) -> float:
    """Return the largest eigenphase of the Wilson loop around any plaquette."""
    one, other = links[first], links[second]
    plaquettes = one @ np.roll(other, -1, first) @ dagger(other @ np.roll(one, -1, second))
    plaquettes = plaquettes.reshape(-1, *plaquettes.shape[-2:])
    return float(np.arccos(np.clip(least_eigenvalue(plaquettes + dagger(plaquettes)) / 2, -1, 1)))


def _flow(dimension: int, pair: tuple[int, int], height: float, links: Array) -> Flow:
    products = reduce(np.matmul, links.swapaxes(0, 1).astype(complex))
    centres = np.sort(-np.angle(np.linalg.eigvals(products)) / (2 * np.pi) % 1, axis=-1)
    axes = np.eye(dimension, dtype=int)
    return Flow(height * axes[(3 - sum(pair)) % dimension], axes[pair[0]], axes[pair[1]], centres)


def _energy_splitting(overlaps: Overlaps, loops: WilsonLoops) -> float:
    """Return how far the energies are from E(k) = E(-k), with pairs at the invariant points."""
    if overlaps.energies is None:
        return 0.0
    here, opposite = loops.grid.ravel(), loops.grid[np.ix_(*(-np.arange(size) for size in loops.grid.shape))].ravel()
    return float(kramers_splittings(overlaps.energies[here], overlaps.energies[opposite], here == opposite).max())
