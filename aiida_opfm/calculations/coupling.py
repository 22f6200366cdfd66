"""The calcfunctions around spin-orbit coupling that is added to scalar states."""

import io
from dataclasses import asdict
from pathlib import PurePath

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from ..core.gap.confirmation import VALLEYS, confirm
from ..core.tolerances import TOLERANCES
from ..data.nodes import ModelData
from ..data.structures import bands_node, reduced_kpoints
from ..formats.espresso.scalar import scalar_part
from ..formats.phase_records import unpack_crossing, unpack_gap_search
from .crystal import selected


@calcfunction
def take_scalar_part(pseudo: orm.SinglefileData) -> orm.SinglefileData:
    """Return the scalar-relativistic part of a fully relativistic norm-conserving pseudopotential."""
    text = scalar_part(pseudo.get_content('rb').decode(errors='replace'))
    return type(pseudo)(io.BytesIO(text.encode()), filename=f'{PurePath(pseudo.filename).stem}.scalar.upf')


def touches_on_mesh(mesh_gap: orm.Dict) -> bool:
    """Return whether `measure_gap` has found the bands to touch."""
    return bool(mesh_gap['direct'] < TOLERANCES.touching)


@calcfunction
def choose_soc_points(
    mesh_gap: orm.Dict,
    energies: orm.BandsData,
    structure: orm.StructureData,
    model: ModelData | None = None,
    search: orm.Dict | None = None,
) -> orm.BandsData:
    """Return the bands at the points where spinors must confirm them: the narrowest gaps, or a touching on the mesh.

    :param energies: those on the mesh. Bands that the model lacks are NaN.
    """
    cell = np.array(structure.cell)
    if model is None or search is None or touches_on_mesh(mesh_gap):
        on_mesh = reduced_kpoints(energies, cell)
        offsets = on_mesh - mesh_gap['kpoint']
        nearest = [abs(offsets - offsets.round()).max(axis=1).argmin()]
        kpoints, levels = on_mesh[nearest], energies.get_bands()[nearest]
        energies.clear_internal_cache()
    else:
        kpoints = np.array([valley.kpoints[0] for valley in unpack_gap_search(search.get_dict()).valleys[:VALLEYS]])
        semicore = ((0, 0), (model.figures['first_band'] - 1, 0))
        levels = np.pad(model.get_model().hamiltonian.energies(kpoints), semicore, constant_values=np.nan)
    return bands_node(kpoints, cell, levels)


@calcfunction
def check_soc(
    added: orm.BandsData,
    spinor: orm.BandsData,
    selection: orm.Dict,
    mesh_gap: orm.Dict,
    search: orm.Dict | None = None,
    metal_indices: orm.Bool | None = None,
) -> orm.Dict:
    """Return the ``error`` of the added coupling in eV, and the ``doubt`` if its verdict may not be that of spinors."""
    overlap = mesh_gap['overlap'] if search is None else search['overlap']
    occupied, on_mesh = selected(selection).num_occupied, touches_on_mesh(mesh_gap)
    crossing = None if search is None else unpack_crossing(search.get_dict())
    depth = crossing.depth if crossing else 0.0
    found = confirm(added.get_bands(), spinor.get_bands(), occupied, overlap, on_mesh, bool(metal_indices), depth)
    return orm.Dict(asdict(found))
