"""Chern numbers and Z₂ indices from the overlaps alone, each with its evidence."""

import itertools
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from typing import Any

import numpy as np

from ..bloch import Overlaps
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger, least_eigenvalue
from ..numerics.threads import serial_blas
from ..tolerances import TOLERANCES
from .wilson import WilsonLoops, find_loops

#: A flux in rad, or a singular value, that cannot be told from zero.
_NOISE = 0.01

#: The meshes on which the invariants are sought, by dimension. Multiples of six hold the corners of hexagonal zones.
_TOPOLOGY_MESHES = {2: (12, 24, 48, 96, 192), 3: (6, 12, 24, 36)}
#: No finer mesh is tried for them once H(k) on it would have more elements than this.
_MAX_ELEMENTS = 60_000_000
_FINER = 'use a finer mesh'


@dataclass(frozen=True, eq=False)
class Flow:
    """The hybrid Wannier centres on one plane of the Brillouin zone. Vectors are in the user's reciprocal basis.

    :param origin: a point of the plane.
    :param along: the direction in which k is swept.
    :param loop: the direction of the Wilson loops.
    :param centres: in units of the lattice constant, from 0 to 1, shape (points along the sweep, N).
    :param steps: where those points lie, from 0 to below 1, if they are not evenly spaced.
    """

    origin: Array
    along: Array
    loop: Array
    centres: Array
    steps: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Topology:
    """The invariants of a group of bands, in the user's reciprocal basis.

    :param chern: ``[C]`` in 2D, three numbers in 3D, or ``None``.
    :param z2: ``[ν]`` in 2D, ``[ν₀, ν₁, ν₂, ν₃]`` in 3D, or ``None``.
    :param reason: why a verdict is withheld, is in doubt or does not apply.
    :param too_coarse: whether a finer, even mesh could give a verdict that is withheld, or settle a doubt about one.
    :param max_flux: the largest Berry flux through a plaquette, of all states together or of any one, in rad.
    :param min_link: the least singular value of an overlap between neighbouring k-points.
    :param kramers_splitting: the largest splitting of a pair of Wilson-loop phases that should be degenerate, in rad.
    """

    mesh: list[int]
    direct_gap: float | None
    chern: list[int] | None = None
    z2: list[int] | None = None
    reason: str | None = None
    too_coarse: bool = False
    max_flux: float | None = None
    min_link: float | None = None
    kramers_splitting: float | None = None
    flows: tuple[Flow, ...] = field(default=())

    def figures(self) -> dict[str, Any]:
        """Return the verdicts and their evidence."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name != 'flows'}


@serial_blas
def topology(overlaps: Overlaps, strict: bool = False) -> Topology:
    """Return the invariants that the mesh supports, and the reason for any that it does not.

    With inversion symmetry Z₂ is fixed by the parities at the invariant points, and any even mesh gets it right if
    the gap is open. It is then given even where the mesh leaves the gap in doubt, unless ``strict`` is set.
    """
    mesh = overlaps.mesh
    result = Topology(mesh=[int(size) for size in mesh.shape], direct_gap=overlaps.direct_gap)
    if any(
        extended and not periodic for extended, periodic in zip(overlaps.crystal.extended, mesh.periodic, strict=True)
    ):
        reason = f'the mesh has one point along a direction that crosses no vacuum: {_FINER}'
        return replace(result, reason=reason, too_coarse=True)
    if sum(mesh.periodic) < 2:
        return replace(result, reason='these invariants need two or three periodic directions')
    loops = find_loops(mesh)
    if loops is None:
        return replace(result, reason='the neighbours in the overlaps do not connect the mesh')

    links, singular = zip(*(loops.links(overlaps, axis) for axis in range(loops.grid.ndim)), strict=True)
    determinants = [np.linalg.det(link).astype(complex) for link in links]
    pairs = [(0, 1)] if len(links) == 2 else [(1, 2), (2, 0), (0, 1)]
    fluxes = [_planes(_flux(determinants, *pair), *pair) for pair in pairs]
    planes = [_planes(links[pair[1]], *pair) for pair in pairs]
    flows = [
        _flow(loops, pair, index / len(plane), plane[index])
        for pair, plane in zip(pairs, planes, strict=True)
        for index in _invariant_points(len(plane))
    ]
    total_flux = max(float(abs(flux).max()) for flux in fluxes)
    max_flux = max(total_flux, *(_state_flux(links, *pair) for pair in pairs))
    result = replace(result, max_flux=max_flux, min_link=min(singular), flows=tuple(flows))
    numbers = [np.rint(flux.sum(axis=(1, 2)) / (2 * np.pi)).astype(int) for flux in fluxes]

    if overlaps.direct_gap is not None and overlaps.direct_gap < TOLERANCES.isolated:
        return replace(result, reason=f'the bands touch their neighbours (direct gap {overlaps.direct_gap:.1e} eV)')
    by_parity = total_flux < _NOISE < min(singular) and min(loops.grid.shape) > 2 and _doubly_degenerate(overlaps)
    in_doubt = total_flux > TOLERANCES.flux or max_flux > (
        TOLERANCES.paired_flux if by_parity else TOLERANCES.state_flux
    )
    invariant_fluxes = [flux[index] for flux in fluxes for index in _invariant_points(len(flux))]
    if doubt := _doubt(loops, max_flux if in_doubt else None, min(singular), numbers):
        result = replace(result, reason=f'{doubt}: {_FINER}', too_coarse=True)
        verdict = _with_z2(result, overlaps, loops, invariant_fluxes) if by_parity and not strict else result
        reason = f'Z₂ holds by inversion symmetry if the gap is open, but {result.reason}'
        return result if verdict.z2 is None else replace(verdict, reason=reason)
    chern = np.array([number[0] for number in numbers])
    result = replace(result, chern=(chern if len(chern) == 1 else chern @ loops.basis).tolist())
    if chern.any():
        return replace(result, reason='Z₂ does not apply: time reversal is broken, as the Chern number shows')
    verdict = _with_z2(result, overlaps, loops, invariant_fluxes)
    if verdict.z2 is not None and total_flux > _NOISE and min(singular) < TOLERANCES.z2_link:
        reason = f'neighbouring k-points have an overlap of only {min(singular):.2f}, which is too little for Z₂'
        return replace(verdict, z2=None, reason=f'{reason}: {_FINER}', too_coarse=True)
    return verdict


def converged_topology(model: TightBindingModel) -> Topology:
    """Return a model's invariants from ever finer even meshes, as soon as two in a row agree."""
    previous = None
    for size in _TOPOLOGY_MESHES.get(sum(model.crystal.pbc), (12,)):
        if previous is not None and size ** sum(model.crystal.pbc) * len(model.centres) ** 2 > _MAX_ELEMENTS:
            break
        result = topology(model.solve([size])[0], strict=True)
        if not result.too_coarse and previous == (result.chern, result.z2):
            break
        previous = result.chern, result.z2
    return result


def _doubt(loops: WilsonLoops, excessive_flux: float | None, min_link: float, numbers: list[Array]) -> str | None:
    """Return what speaks against trusting any invariant from this mesh."""
    if min(loops.grid.shape) < 3:
        return 'two k-points along a direction enclose no flux'
    if excessive_flux is not None:
        return f'one plaquette holds a Berry flux of {excessive_flux / np.pi:.2f}π, so the bands may touch inside it'
    if min_link < TOLERANCES.link:
        return f'neighbouring k-points have an overlap of only {min_link:.2f}, so the bands may touch between them'
    if any(np.ptp(number) for number in numbers):
        return 'the Chern number changes from plane to plane, as in a Weyl semimetal'
    return None


def _doubly_degenerate(overlaps: Overlaps) -> bool:
    """Return whether the bands come in pairs at every k-point, as with inversion and time reversal together."""
    energies = overlaps.energies
    if energies is None or overlaps.num_bands % 2:
        return False
    return bool(abs(energies[:, 1::2] - energies[:, ::2]).max() < TOLERANCES.energy_splitting / 10)


def _with_z2(result: Topology, overlaps: Overlaps, loops: WilsonLoops, fluxes: list[Array]) -> Topology:
    """Add Z₂: on each invariant plane, compare the flux through one half with the Kramers pairs on its two edges."""
    if overlaps.num_bands % 2:
        return replace(result, reason=f'Z₂ needs Kramers pairs, and {overlaps.num_bands} bands are an odd number')
    if not overlaps.spinors:  # Other symmetries can pair the bands too, and protect no Z₂.
        return replace(result, reason='Z₂ needs spinors in Kramers pairs')
    energy = _energy_splitting(overlaps, loops) if loops.centred else 0.0
    if energy > TOLERANCES.splitting(overlaps.direct_gap or 0):
        return replace(result, reason=_unpaired(f'{energy:.3f} eV'))
    if not loops.centred or any(size % 2 for size in loops.grid.shape):
        return replace(result, reason='Z₂ needs an even mesh through Γ', too_coarse=True)

    indices, splitting = [], 0.0
    for flow, flux in zip(result.flows, fluxes, strict=True):
        half = len(flux) // 2
        (start, first), (end, second) = (kramers_sum(2 * np.pi * flow.centres[edge]) for edge in (0, half))
        indices.append(round((end - start - flux[:half].sum()) / (2 * np.pi)) % 2)
        splitting = max(splitting, first, second)
    result = replace(result, kramers_splitting=splitting)
    if splitting > min(TOLERANCES.phase_splitting, np.pi / overlaps.num_bands):
        return replace(result, reason=_unpaired(f'{splitting:.2f} rad'))
    if energy > TOLERANCES.energy_splitting:
        note = f'Kramers partners differ by {1000 * energy:.0f} meV, against a gap of {overlaps.direct_gap:.3f} eV'
        result = replace(result, reason=f'{note}: Z₂ is that of the nearest bands with time reversal')
    if len(indices) == 1:
        return replace(result, z2=indices)
    # The three strong indices agree, since no plaquette was in doubt or the parities fix them.
    weak = np.array(indices[1::2]) @ loops.basis % 2
    return replace(result, z2=[(indices[0] + indices[1]) % 2, *weak.tolist()])


def _unpaired(splitting: str) -> str:
    """Return why there is no Z₂ for spinors that do not come in Kramers pairs."""
    return f'Z₂ does not apply: time reversal is broken (partners differ by {splitting})'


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


def _flow(loops: WilsonLoops, pair: tuple[int, int], height: float, links: Array) -> Flow:
    products = reduce(np.matmul, links.swapaxes(0, 1).astype(complex))
    centres = np.sort(-np.angle(np.linalg.eigvals(products)) / (2 * np.pi) % 1, axis=-1)
    origin = height * loops.basis[3 - sum(pair)] if height else np.zeros(3)
    return Flow(origin, loops.basis[pair[0]], loops.basis[pair[1]], centres)


def kramers_sum(phases: Array) -> tuple[float, float]:
    """Return the sum of sorted phases with each pair on one branch, and the largest splitting of a pair."""
    options = (phases, np.append(phases[1:], phases[0] + 2 * np.pi))
    splitting, total = min((float((option[1::2] - option[::2]).max()), float(option.sum())) for option in options)
    return total, splitting


def _energy_splitting(overlaps: Overlaps, loops: WilsonLoops) -> float:
    """Return how far the energies are from E(k) = E(-k), with pairs at the invariant points."""
    if overlaps.energies is None:
        return 0.0
    energies = overlaps.energies[loops.grid]
    opposite = energies[np.ix_(*(-np.arange(size) for size in loops.grid.shape))]
    points = np.array([energies[point] for point in itertools.product(*map(_invariant_points, loops.grid.shape))])
    return float(max(abs(energies - opposite).max(), abs(points[:, 1::2] - points[:, ::2]).max()))
