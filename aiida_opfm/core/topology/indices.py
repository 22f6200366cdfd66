"""From the fluxes and the Wilson loops of planes to Chern numbers and Z₂ indices, for a mesh and a model alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..numerics.linalg import Array
from ..reasons import Reason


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
    flows: tuple[Flow, ...] = field(default=(), repr=False)

    def figures(self) -> dict[str, Any]:
        """Return the verdicts and their evidence."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name != 'flows'}


@dataclass(frozen=True, eq=False)
class HalfPlane:
    """Half of a plane that time reversal leaves in place.

    :param start: the sorted phases of the Wilson loop on its first edge, in rad, and ``end`` those on the other.
    :param flux: the Berry flux through it, in rad.
    """

    start: Array
    end: Array
    flux: float

    @property
    def splitting(self) -> float:
        """The largest difference between the phases of two Kramers partners."""
        return max(_kramers_sum(self.start)[1], _kramers_sum(self.end)[1])


def with_chern(topology: Topology, numbers: Sequence[Sequence[int]], cure: str) -> Topology:
    """Add the Chern numbers, given those of some parallel planes across each axis, if these agree."""
    if any(np.ptp(parallel) for parallel in numbers):
        return replace(topology, reason=Reason.CHERN_CHANGES(cure=cure), too_coarse=True)
    chern = [int(parallel[0]) for parallel in numbers]
    return replace(topology, chern=chern, reason=Reason.CHERN_NUMBER() if any(chern) else None)


def why_no_pairs(bands: int, spinors: bool) -> str | None:
    """Return why some bands cannot come in Kramers pairs. Other symmetries can pair bands too, and protect no Z₂."""
    if bands % 2:
        return Reason.ODD_BANDS(bands=bands)
    return None if spinors else Reason.NO_SPINORS()


def with_z2(topology: Topology, halves: Sequence[HalfPlane], cure: str, most_splitting: float = np.inf) -> Topology:
    """Add Z₂, from one plane of a layer, or from the planes at 0 and 1/2 across each axis.

    On a plane ν = [Σ φ(end) - Σ φ(start) - flux] / 2π mod 2, with the two phases φ of each Kramers pair on one branch
    (Fu and Kane, Phys. Rev. B 74, 195312, equation A8). Two parallel planes add up to ν₀ (Fu, Kane and Mele, 2007).

    In a basis that time reversal does not map on itself, the phases come only roughly in pairs. ν stays what it is as
    long as it is plain which neighbours are partners.

    :param most_splitting: partners whose phases differ by more show that time reversal is broken.
    """
    indices, splitting, plain = [], 0.0, True
    for half in halves:
        (start, _, one), (end, _, other) = _kramers_sum(half.start), _kramers_sum(half.end)
        winding = (end - start - half.flux) / (2 * np.pi)
        if abs(winding - round(winding)) > 0.25:
            cause = 'the flux through half of a plane does not match the Wannier centres on its edges'
            return replace(topology, chern=None, reason=Reason.UNRESOLVED(cause=cause), too_coarse=True)
        indices.append(round(winding) % 2)
        splitting, plain = max(splitting, half.splitting), plain and one and other
    topology = replace(topology, kramers_splitting=splitting)
    if splitting > most_splitting:
        return replace(topology, reason=Reason.UNPAIRED(splitting=f'{splitting:.2f} rad'))
    if not plain:
        return replace(topology, reason=Reason.PAIRS_UNCLEAR(splitting=splitting))
    strong = {sum(indices[first : first + 2]) % 2 for first in range(0, len(indices), 2)}
    if len(strong) > 1:
        return replace(topology, reason=Reason.STRONG_INDEX_CHANGES(cure=cure), too_coarse=True)
    return replace(topology, z2=[*strong, *indices[1::2]])


def z2_of_plane(z2: list[int], vector: Array, offset: float) -> int:
    """Return Z₂ of the plane k·``vector`` = ``offset``, for a lattice vector that is no multiple of another."""
    return z2[0] if len(z2) == 1 else int(vector @ z2[1:] + (0 if offset else z2[0])) % 2


def in_users_basis(topology: Topology, basis: Array) -> Topology:
    """Return the same invariants for a cell in which the present reciprocal vectors are the rows of ``basis``."""
    chern, z2 = topology.chern, topology.z2
    return replace(
        topology,
        chern=(chern @ basis).tolist() if chern and len(chern) > 1 else chern,
        z2=[z2[0], *(z2[1:] @ basis % 2).tolist()] if z2 and len(z2) > 1 else z2,
        flows=tuple(
            replace(flow, origin=flow.origin @ basis, along=flow.along @ basis, loop=flow.loop @ basis)
            for flow in topology.flows
        ),
    )


def _kramers_sum(phases: Array) -> tuple[float, float, bool]:
    """Return the sum of sorted phases with each pair on one branch, and the largest splitting of a pair.

    The last value says whether the pairing is plain: the other way to pair neighbours splits them twice as much.
    """
    options = (phases, np.append(phases[1:], phases[0] + 2 * np.pi))
    (splitting, total), (other, _) = sorted((float((one[1::2] - one[::2]).max()), float(one.sum())) for one in options)
    return total, splitting, 2 * splitting < other
