"""What a run will cost, from the sizes of its problem. Each term has the scaling of its algorithm.

The factors are from one core of an AMD EPYC with pw.x 7.5.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

#: Seconds to apply H to one component of a band: for each point of the FFT grid, and for each plane wave and band.
_PER_POINT, _PER_WAVE_AND_BAND = 9e-9, 2.8e-9
#: How often H is applied to each band: in an SCF, in that of a magnet, and at fixed density.
SCF_SWEEPS, MAGNETIC_SWEEPS, FIXED_SWEEPS = 45, 70, 12
#: Seconds of any run, and of our own steps for each point of the mesh and cube of its bands.
_OVERHEAD, _PER_CUBE = 50.0, 7e-7
#: The vectors that Davidson's method holds for each band, and the copies of the overlaps that the fit holds.
_VECTORS, OVERLAP_COPIES = 12, 20
#: The bytes of a program before it has any arrays.
_BASE = 3e8


@dataclass(frozen=True)
class PlaneWaveRun:
    """The size of a run of pw.x.

    :param waves: the plane waves of a state, and ``grid`` the points of the FFT grid.
    :param components: 2 for spinors, and else 1.
    """

    kpoints: int
    bands: int
    waves: float
    grid: float
    components: int
    sweeps: int

    @property
    def seconds(self) -> float:
        """The processor time."""
        each = _PER_POINT * self.grid + _PER_WAVE_AND_BAND * self.waves * self.bands
        return self.kpoints * self.bands * self.sweeps * self.components * each

    @property
    def bytes_per_point(self) -> float:
        """The size of one k-point's states."""
        return 16 * self.waves * self.components * self.bands


def plane_waves(volume: float, cutoff: float) -> float:
    """Return how many plane waves a cell of so many bohr³ has below a cutoff in Ry."""
    return float(volume * cutoff**1.5 / (6 * math.pi**2))


def estimate(runs: Sequence[PlaneWaveRun], points: int, bands: int) -> dict[str, float]:
    """Return ``core_minutes``, ``memory_gb`` and ``disk_gb``, to two digits.

    :param points: those of the whole mesh, on which we have the overlaps of so many ``bands``.
    """
    seconds = _OVERHEAD + sum(run.seconds for run in runs) + _PER_CUBE * points * bands**3
    overlaps = 16 * points * bands**2
    memory = max(OVERLAP_COPIES * overlaps, *((run.kpoints + _VECTORS) * run.bytes_per_point for run in runs), 0)
    disk = OVERLAP_COPIES * overlaps + sum(run.kpoints * run.bytes_per_point for run in runs)
    figures = {'core_minutes': seconds / 60, 'memory_gb': (_BASE + memory) / 1e9, 'disk_gb': disk / 1e9}
    return {name: float(f'{value:.2g}') for name, value in figures.items()}
