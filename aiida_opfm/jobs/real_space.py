"""The steps that need the wavefunctions again, and so run beside them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.bloch import Overlaps
from ..core.lattice.cells import change_basis
from ..core.numerics.linalg import Array
from ..core.states.grids import PlaneWaveSum, on_grid
from ..core.states.links import overlap_matrices
from ..core.states.regauging import in_new_states
from ..core.states.sources import sources_of_mesh
from ..formats import records
from ..formats.espresso.save import SaveFolder
from ..formats.grids import pack_grids
from ..formats.records import Record
from ..formats.wannier90.unk import write_unk
from .folder import SAVE


class _States:
    """The states in the linked folder of pw.x, for the last ``count`` bands of some stored overlaps.

    :param coupling: holds the axis, if the spin-orbit coupling was added to them.
    """

    def __init__(self, overlaps: Record, coupling: Record | None, count: int) -> None:
        save, last = SaveFolder(Path(SAVE)), overlaps.attributes['bands'][1]
        self.computed = save.states() if coupling is None else save.coupled_states(coupling.attributes['list'])
        self.stored: Overlaps = records.unpack_overlaps(overlaps).of_bands(slice(-count, None))
        self.bands, self.sources = range(last - count, last), sources_of_mesh(self.computed, self.stored.mesh)

    def regauged(self, gauge: Array) -> Array:
        """Return a gauge of the stored states as one of these."""
        matrices = overlap_matrices(self.computed, self.sources, self.stored.mesh, self.bands)
        return in_new_states(gauge, self.stored, replace(self.stored, matrices=matrices))


def functions_on_grids(overlaps: Record, functions: Record, coupling: Record | None = None) -> dict[str, Record]:
    """Compute Wannier functions, or the orbitals of a model, in real space."""
    gauge, centres = functions.arrays['gauge'], functions.arrays['centres']
    states = _States(overlaps, coupling, gauge.shape[1])
    total = PlaneWaveSum(states.computed, states.sources, states.stored.mesh, states.bands)
    parts = zip(total.functions(states.regauged(gauge)), centres, strict=True)
    grids = [on_grid(total.supercell, *function, centre) for function, centre in parts]
    return {'result': records.join(records.pack_crystal(states.stored.crystal), pack_grids(grids))}


def write_periodic_parts(overlaps: Record, coupling: Record | None = None) -> dict[str, Record]:
    """Leave the states of some overlaps in this folder as UNK files, on a grid that holds their products."""
    size = overlaps.attributes['num_wann']
    states = _States(overlaps, coupling, size)
    mesh, computed, sources = states.stored.mesh, states.computed, states.sources
    gauge = states.regauged(np.tile(np.eye(size), (len(mesh), 1, 1)))
    first = computed.read(0, states.bands)
    shape = (
        4 * np.ceil(abs(change_basis(first.miller, computed.crystal.cell, mesh.cell)).max(axis=0) - 1e-6).astype(int)
        + 4
    )
    for point, kpoint in enumerate(mesh.kpoints):
        waves = computed.read(sources.points[point], states.bands).image(computed.operations[sources.operations[point]])
        miller = np.rint(change_basis(waves.kpoint + waves.miller, computed.crystal.cell, mesh.cell) - kpoint)
        write_unk(Path(), point + 1, miller.astype(int), waves.mixed(gauge[point]), shape)
    return {}
