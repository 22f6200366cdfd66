"""The node classes. Each stores one record of `formats.records`."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm

from ..core.bloch import Overlaps, Projections
from ..core.errors import InputError
from ..core.keys import KEYS
from ..core.lattice.crystal import Crystal
from ..core.lattice.mesh import KMesh
from ..core.model.tight_binding import TightBindingModel
from ..core.numerics.linalg import Array
from ..core.opfm.search import SearchResult
from ..core.topology.indices import Topology
from ..core.wannier.functions import WannierFunctions
from ..formats import records

FORMAT_VERSION = 1


def _check_version(node: orm.Data) -> None:
    version = node.base.attributes.get('format_version')
    if version > FORMAT_VERSION:
        raise InputError(
            f'node {node.pk} has format {version}, from a later aiida-opfm: upgrade the package to read it'
        )


class RecordData(orm.ArrayData):
    """Arrays with queryable attributes."""

    def set_record(self, record: records.Record) -> None:
        """Fill the node."""
        self.base.attributes.set_many({**record.attributes, 'format_version': FORMAT_VERSION})
        for name, array in record.arrays.items():
            self.set_array(name, array)

    def get_record(self) -> records.Record:
        """Return the attributes and all arrays."""
        return records.Record(self.figures, self._stored_arrays() if self.is_stored else self.arrays)

    def _stored_arrays(self) -> dict[str, Array]:
        """Read all arrays in one visit to the repository, which takes longer to open than most of them take to read."""
        names = defaultdict(list)
        for name in self.get_arraynames():
            names[str(self.base.repository.get_object(f'{name}.npy').key)].append(name)
        arrays = {}
        for key, stream in self.backend.get_repository().iter_object_streams(list(names)):
            first, *equal = names[key]
            arrays[first] = np.load(stream, allow_pickle=False)
            arrays |= {name: arrays[first].copy() for name in equal}
        return {name: arrays[name] for name in self.get_arraynames()}

    def get_array(self, name: str | None = None) -> Array:
        """Return an array. `ArrayData` would keep it in memory, and so a daemon worker would grow with each run."""
        array = super().get_array(name)
        self.clear_internal_cache()
        return array

    def get_crystal(self) -> Crystal:
        """Return the crystal of a node that has one, and load none of its other arrays."""
        names = {'cell', 'positions', 'moments'}.intersection(self.get_arraynames())
        return records.unpack_crystal(records.Record(self.figures, {name: self.get_array(name) for name in names}))

    @property
    def figures(self) -> dict[str, Any]:
        """The attributes. Reading them loads no array."""
        _check_version(self)
        return {key: value for key, value in self.base.attributes.all.items() if not key.startswith(self.array_prefix)}


class OverlapsData(RecordData):
    """The overlaps m(k,b) of an isolated group of bands, with their energies, mesh and crystal."""

    def __init__(self, overlaps: Overlaps | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if overlaps is not None:
            self.set_record(records.pack_overlaps(overlaps))

    def get_overlaps(self) -> Overlaps:
        """Return the overlaps."""
        return records.unpack_overlaps(self.get_record())

    def get_mesh(self) -> KMesh:
        """Return the mesh and its steps, without loading the overlaps."""
        cell, kpoints, steps = (self.get_array(name) for name in ('cell', 'kpoints', 'steps'))
        return KMesh(cell, tuple(self.figures['mesh']), kpoints, steps)


class ProjectionsData(RecordData):
    """The projections A(k) of the bands on the orbitals of one cell."""

    def __init__(self, projections: Projections | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if projections is not None:
            self.set_record(records.pack_projections(projections))

    def get_projections(self) -> Projections:
        """Return the projections."""
        return records.unpack_projections(self.get_record())


class OpfmResultData(RecordData):
    """W, the set {h}, A·W and the figures of every attempt."""

    def __init__(self, result: SearchResult | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if result is not None:
            self.set_record(records.pack_search(result))

    def get_result(self) -> SearchResult:
        """Return the result of the search."""
        return records.unpack_search(self.get_record())


class WannierData(RecordData):
    """The final gauge U(k), the centres, the spreads and the Hamiltonian H(R)."""

    def __init__(self, functions: WannierFunctions | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if functions is not None:
            self.set_record(records.pack_functions(functions))

    def get_functions(self) -> WannierFunctions:
        """Return the Wannier functions."""
        return records.unpack_functions(self.get_record())


class TopologyData(RecordData):
    """Chern numbers and Z₂ indices with their evidence, and the flow of hybrid Wannier centres."""

    def __init__(self, topology: Topology | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if topology is not None:
            self.set_record(records.pack_topology(topology))

    def get_topology(self) -> Topology:
        """Return the invariants."""
        return records.unpack_topology(self.get_record())


class ModelData(RecordData):
    """A tight-binding model."""

    def __init__(self, model: TightBindingModel | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if model is not None:
            self.set_record(records.pack_model(model))

    def get_model(self) -> TightBindingModel:
        """Return the model."""
        return records.unpack_model(self.get_record())

    def get_position_matrix(self) -> Array | None:
        """Return ⟨0 m|r|R n⟩ in Å on the Hamiltonian's cells, shape (R, 3, n, n), if more than the centres is known."""
        return self.get_array(records.POSITION_MATRIX) if records.POSITION_MATRIX in self.get_arraynames() else None


class SummaryData(orm.Data):
    """The status and the headline figures of a run, all of them attributes."""

    def __init__(self, summary: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if summary is not None:
            self.base.attributes.set_many({**summary, 'format_version': FORMAT_VERSION})

    def get_dict(self) -> dict[str, Any]:
        """Return every key of a summary, with ``None`` for those that do not apply."""
        _check_version(self)
        attributes = self.base.attributes.all
        return {key: attributes.get(key) for key in KEYS}

    def __getitem__(self, key: str) -> Any:
        return self.get_dict()[key]


def starting_gauge(node: OpfmResultData | WannierData) -> Array:
    """Return the N×N matrices from which a minimisation of the spread starts, or goes on."""
    return np.asarray(node.get_array('trial' if isinstance(node, OpfmResultData) else 'gauge'))
