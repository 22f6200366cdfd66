"""The node that holds the spectra of a surface."""

from dataclasses import fields
from typing import Any

import numpy as np
from aiida import orm

from ..core.numerics.linalg import Array
from ..core.surfaces.cuts import Cut
from ..core.surfaces.dispersion import PathSpectrum, SlabBands
from ..core.surfaces.planes import Plane
from ..core.surfaces.spectrum import Surface, SurfaceSpectrum
from ..core.surfaces.zone import Path
from ..formats.records import Record
from .nodes import ModelData, RecordData


class SurfaceData(RecordData):
    """The spectral function of a surface or an edge, its constant-energy cuts, or the bands of a slab."""

    def __init__(self, spectrum: SurfaceSpectrum | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if spectrum is not None:
            self.set_record(pack_surface(spectrum))

    def get_spectrum(self) -> SurfaceSpectrum:
        """Return the spectra."""
        return unpack_surface(self.get_record())

    @classmethod
    def of_model(cls, model: ModelData) -> list['SurfaceData']:
        """Return the stored spectra that were computed from a model, the newest first."""
        if not model.is_stored:
            return []
        query = orm.QueryBuilder().append(ModelData, filters={'id': model.pk}, tag='model')
        query.append(orm.CalcFunctionNode, with_incoming='model', tag='step')
        query.append(cls, with_incoming='step', tag='surface').order_by({'surface': {'id': 'desc'}})
        return list(query.all(flat=True))


def pack_surface(spectrum: SurfaceSpectrum) -> Record:
    """Return the record of a surface's spectra."""
    surface, plane, path, slab = spectrum.surface, spectrum.surface.plane, spectrum.path, spectrum.slab
    attributes = {
        'miller': list(surface.conventional_miller),
        'lattice': surface.lattice,
        'model_miller': plane.miller.tolist(),
        'spacing': plane.spacing,
        'termination': surface.termination,
        'top': surface.atoms[0],
        'bottom': surface.atoms[1],
        'terminations': list(surface.terminations),
        'depth': surface.depth,
        **({'edge': surface.edge} if surface.edge else {}),
        'path': list(path.names),
        'fermi_energy': float(spectrum.fermi_energy),
        'window': [float(energy) for energy in spectrum.window],
        'broadening': float(spectrum.broadening),
        'truncation': float(spectrum.truncation),
        'occupied': int(spectrum.occupied),
        'slab': None if slab is None else slab.energies.shape[1] // spectrum.bulk.shape[1],
        'cuts': [{'energy': float(cut.energy), 'broadening': float(cut.broadening)} for cut in spectrum.cuts],
        'warnings': list(spectrum.notes),
    }
    arrays = {
        'conventional_cell': surface.conventional_cell,
        'vectors': plane.vectors,
        'axes': plane.axes,
        'corners': path.corners,
        'ticks': path.ticks,
        'distances': spectrum.distances,
        'kpoints': path.at(spectrum.distances),
        'bulk': spectrum.bulk,
        'nodes': spectrum.nodes,
    }
    parts = {'': spectrum.half_infinite, 'slab_': slab} | {f'cut_{n}_': cut for n, cut in enumerate(spectrum.cuts)}
    for prefix, part in parts.items():
        if part is not None:
            arrays |= {prefix + name: value for name, value in vars(part).items() if isinstance(value, np.ndarray)}
    return Record(attributes, arrays)


def unpack_surface(record: Record) -> SurfaceSpectrum:
    """Return the spectra in a record."""
    attributes, arrays = record

    def part(kind: type, prefix: str, **numbers: float) -> Any:
        found: dict[str, Array | None] = {field.name: arrays.get(prefix + field.name) for field in fields(kind)}
        return None if found['weights'] is None else kind(**found | numbers)

    plane = Plane(np.array(attributes['model_miller']), arrays['axes'][2], attributes['spacing'], arrays['vectors'])
    surface = Surface(
        plane,
        tuple(attributes['miller']),
        arrays['conventional_cell'],
        **{key: attributes[key] for key in ('lattice', 'terminations', 'termination', 'depth')},
        edge=attributes.get('edge'),
    )
    return SurfaceSpectrum(
        surface=surface,
        fermi_energy=attributes['fermi_energy'],
        window=tuple(attributes['window']),
        broadening=attributes['broadening'],
        path=Path(tuple(attributes['path']), arrays['corners'], arrays['ticks']),
        distances=arrays['distances'],
        bulk=arrays['bulk'],
        occupied=attributes['occupied'],
        nodes=arrays['nodes'],
        half_infinite=part(PathSpectrum, ''),
        slab=part(SlabBands, 'slab_'),
        cuts=tuple(part(Cut, f'cut_{number}_', **cut) for number, cut in enumerate(attributes['cuts'])),
        truncation=attributes['truncation'],
        notes=tuple(attributes['warnings']),
    )
