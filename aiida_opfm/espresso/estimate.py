"""The sizes of the runs of ``pw.x`` that some inputs will lead to, and so their cost."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm
from ase.units import Bohr

from ..core.fit.accuracy import CHECK_POINTS
from ..core.fit.orbitals import count_model_bands
from ..core.gap.confirmation import EMPTY_BANDS, VALLEYS
from ..core.lattice.path import band_path
from ..core.numerics import cost
from ..core.symmetry.magnetism import is_magnet
from ..data.structures import to_crystal
from . import coupling, model, pw
from .hamiltonian import has_spinors, has_two_spins
from .pseudos import count_electrons


def estimate_run(inputs: Mapping[str, Any], structure: orm.StructureData) -> dict[str, float]:
    """Return the cost of a run of this cell, if it needs no finer mesh and no second round with spinors."""
    job, crystal = inputs['scf']['pw'], to_crystal(structure)
    system, pseudos = job['parameters']['SYSTEM'], job['pseudos']
    if pw.why_half_filled(structure, pseudos, system) and not inputs.get('model_metals', True):
        return {'core_minutes': 0.0, 'memory_gb': 0.0, 'disk_gb': 0.0}
    spinors, coupled = has_spinors(system), inputs.get('soc_from') == coupling.STATES
    has_model, mesh = model.is_wanted(inputs, system), pw.overlaps_mesh(inputs, structure)

    two_spins = has_two_spins(system) or (is_magnet(crystal) and (coupled or not spinors))
    electrons = count_electrons(structure, pseudos, system)
    occupied = math.ceil(electrons / (1 if spinors else 2))
    wide = count_model_bands(model.count_model_orbitals(structure, pseudos) * (2 if spinors else 1), spinors)
    bands = wide if has_model or coupled else occupied + 2

    volume, cutoff = structure.get_cell_volume() / Bohr**3, system['ecutwfc']
    waves, whole_ratio = cost.plane_waves(volume, cutoff), system.get('ecutrho', 4 * cutoff) / cutoff

    def run(kpoints: int, count: int, sweeps: int = cost.FIXED_SWEEPS, scalar: bool = coupled) -> cost.PlaneWaveRun:
        ratio = inputs['scalar_cutoff_ratio'].value if scalar and 'scalar_cutoff_ratio' in inputs else whole_ratio
        grid = 6 / math.pi * waves * min(ratio, 4) ** 1.5  # The box around the sphere.
        size = cost.PlaneWaveRun(
            kpoints * (2 if two_spins and scalar == coupled else 1), count, waves, grid, 2 if spinors else 1, sweeps
        )
        return replace(size, bands=coupling.scalar_bands(count), components=1) if scalar else size

    sweeps = cost.MAGNETIC_SWEEPS if is_magnet(crystal) else cost.SCF_SWEEPS
    scf_points = pw.count_irreducible(structure, pw.mesh_of(inputs['scf'], structure), job['parameters'])
    runs = [run(scf_points, system.get('nbnd') or pw.scf_bands(electrons, system, crystal.moments), sweeps)]
    points = pw.count_irreducible(structure, mesh, job['parameters']) if inputs.get('unfold') else math.prod(mesh)
    runs.append(run(points, bands))
    further = bands if coupled else occupied + EMPTY_BANDS
    if has_model:
        runs.append(run(1 + 2 * int(inputs.get('num_check_points', CHECK_POINTS)), further))
    if coupled:
        runs.append(run(VALLEYS, occupied + EMPTY_BANDS, scalar=False))
    if inputs.get('check_bands'):
        runs.append(run(len(band_path(crystal, crystal.extended, pw.PATH_SPACING)[0]), further))
    return cost.estimate(runs, math.prod(mesh), bands)
