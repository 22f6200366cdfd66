"""The bulk's bands near the Fermi energy: its zero of energy, the window worth drawing, and its nodes."""

from dataclasses import dataclass

import numpy as np

from ..model.hamiltonian import Hamiltonian
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger
from .spin import PAULI

#: The mesh is the first of these on which the points times the cube of the orbitals are few enough.
_MESHES, _MAX_WORK = {2: (96, 48, 24, 12), 3: (24, 12, 6)}, 2e8
#: The window reaches into the bands by so many gaps, within these shares of the width of the two bands around the gap,
#: and by half the gap at least.
_GAPS, _OF_WIDTH = 1.5, (0.04, 0.1)
#: A gap below this share of that width is closed.
_CLOSED = 3e-4


@dataclass(frozen=True)
class BandEdges:
    """The highest occupied band and the lowest empty one, in eV, on a mesh and at the hints.

    :param valence: the top of the first.
    :param conduction: the bottom of the second.
    :param width: from the bottom of the first to the top of the second.
    :param fermi_energy: the middle of the gap, or the level up to which the electrons fill bands that overlap.
    """

    valence: float
    conduction: float
    width: float
    fermi_energy: float

    @classmethod
    def of(cls, model: TightBindingModel, hints: Array) -> 'BandEdges':
        """Return the edges of a model, given reduced k-points at which its gap is narrow."""
        pbc, size = model.crystal.pbc, len(model.centres)
        meshes = _MESHES[sum(pbc)]
        count = next((count for count in meshes if count ** sum(pbc) * max(size, 20) ** 3 <= _MAX_WORK), meshes[-1])
        mesh = np.indices([count if flag else 1 for flag in pbc]).reshape(3, -1).T / count
        runs = np.array_split(np.vstack([mesh, hints]), 1 + len(mesh) // 256)
        energies = np.vstack([model.hamiltonian.energies(run) for run in runs])
        below, above = energies[:, model.occupied - 1], energies[:, model.occupied]
        width = float(above.max() - below.min()) or 1.0
        fermi_energy = (below.max() + above.min()) / 2
        if below.max() - above.min() > _CLOSED * width:
            filled = model.occupied * len(mesh)
            fermi_energy = np.sort(energies[: len(mesh)], axis=None)[filled - 1 : filled + 1].mean()
        return cls(float(below.max()), float(above.min()), width, float(fermi_energy))

    def window(self, fermi_energy: float) -> tuple[float, float]:
        """Return the gap and some of the bands on both sides, counted from the ``fermi_energy``."""
        gap = self.conduction - self.valence
        margin = max(gap / 2, min(max(_GAPS * gap, _OF_WIDTH[0] * self.width), _OF_WIDTH[1] * self.width))
        lowest, highest = min(self.valence - fermi_energy, 0) - margin, max(self.conduction - fermi_energy, 0) + margin
        return float(f'{lowest:.2g}'), float(f'{highest:.2g}')


def nodes_among(model: TightBindingModel, hints: Array, width: float) -> tuple[Array, Array]:
    """Return the indices of the ``hints`` at which the gap is closed, and their chiralities.

    That of two bands with H = v_ab k_a σ_b is the sign of det v. It is 0 where more bands meet, or v is singular.
    """
    hamiltonian, pair = model.hamiltonian, slice(model.occupied - 1, model.occupied + 1)
    levels, states = np.linalg.eigh(hamiltonian.at(hints))
    nodes = np.flatnonzero(np.diff(levels[:, pair])[:, 0] < _CLOSED * width)
    rates = [
        Hamiltonian(hamiltonian.cells, 1j * shifts[:, None, None] * hamiltonian.hoppings).at(hints[nodes])
        for shifts in (hamiltonian.cells @ model.crystal.cell).T
    ]
    touching = states[nodes][..., pair]
    velocities = np.einsum('anst,bts->nab', dagger(touching) @ np.array(rates) @ touching, PAULI[1:]).real
    meeting = (abs(levels[nodes] - levels[nodes, model.occupied, None]) < 3 * _CLOSED * width).sum(axis=1)
    speeds = np.linalg.svd(velocities, compute_uv=False)
    return nodes, np.sign(np.linalg.det(velocities)) * ((meeting == 2) & (speeds[:, -1] > 1e-4 * speeds[:, 0]))
