"""The bulk's bands near the Fermi energy: its zero of energy, and the window worth drawing."""

from dataclasses import dataclass

import numpy as np

from ..lattice.mesh import regular_kpoints
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array

#: The mesh is the first of these on which the points times the cube of the orbitals are few enough.
_MESHES, _MAX_WORK = {2: (96, 48, 24, 12), 3: (24, 12, 6)}, 2e8
#: The window reaches into the bands by so many gaps, within these shares of the width of the two bands around the gap,
#: and by half the gap at least.
_GAPS, _OF_WIDTH = 1.5, (0.04, 0.1)
#: A gap below this share of that width is closed.
CLOSED_SHARE = 3e-4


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
        mesh = regular_kpoints([count if flag else 1 for flag in pbc])
        energies = model.hamiltonian.energies(np.vstack([mesh, hints]))
        below, above = energies[:, model.occupied - 1], energies[:, model.occupied]
        width = float(above.max() - below.min()) or 1.0
        fermi_energy = (below.max() + above.min()) / 2
        if below.max() - above.min() > CLOSED_SHARE * width:
            filled = model.occupied * len(mesh)
            fermi_energy = np.sort(energies[: len(mesh)], axis=None)[filled - 1 : filled + 1].mean()
        return cls(float(below.max()), float(above.min()), width, float(fermi_energy))

    def window(self, fermi_energy: float) -> tuple[float, float]:
        """Return the gap and some of the bands on both sides, counted from the ``fermi_energy``."""
        gap = self.conduction - self.valence
        margin = max(gap / 2, min(max(_GAPS * gap, _OF_WIDTH[0] * self.width), _OF_WIDTH[1] * self.width))
        lowest, highest = min(self.valence - fermi_energy, 0) - margin, max(self.conduction - fermi_energy, 0) + margin
        return float(f'{lowest:.2g}'), float(f'{highest:.2g}')
