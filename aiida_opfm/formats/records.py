"""The stored form of the core objects: JSON attributes and named arrays. Nodes and remote jobs both use it."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from ..core.bands import BandErrors, BandSelection
from ..core.bloch import Overlaps, Projections
from ..core.lattice.crystal import Crystal
from ..core.lattice.mesh import KMesh
from ..core.model.hamiltonian import Hamiltonian
from ..core.model.orbitals import Orbitals, orbitals_by_label
from ..core.model.tight_binding import TightBindingModel, told_model
from ..core.numerics.linalg import Array
from ..core.opfm.attempt import Attempt
from ..core.opfm.orbitals import OrbitalSet
from ..core.opfm.search import SearchResult
from ..core.summary import describe_overlaps
from ..core.symmetry.space_group import SpaceGroup
from ..core.topology.indices import Flow, Topology
from ..core.wannier.functions import WannierFunctions
from ..core.wannier.spread import Spread

_ATTEMPT_FIELDS = ('lagrange', 'lagrangian', 'omega_0', 'omega_final', 'vortices', 'kinks')
_STAGES = ('lagrangian', 'refinement', 'localisation')
_ORBITAL_INDICES = ('atoms', 'momenta', 'harmonics')
#: The attribute that holds each of a model's optional values.
_MODEL_FIGURES = {'fermi_energy': 'fermi_energy', 'error': 'model_error', 'largest_error': 'model_error_max'}
_MODEL_FIGURES |= {'time_reversal': 'time_reversal'}
#: The array of a run's model that holds ⟨0 m|r|R n⟩.
POSITION_MATRIX = 'position_matrix'
_OPERATIONS = ('rotations', 'translations', 'reversals')


class Record(NamedTuple):
    """Attributes that a database can query, and arrays that it keeps as ``.npy`` files."""

    attributes: dict[str, Any]
    arrays: dict[str, Array]


def pack_crystal(crystal: Crystal) -> Record:
    """Return the record of a crystal."""
    attributes = {'symbols': [str(symbol) for symbol in crystal.symbols], 'pbc': [bool(flag) for flag in crystal.pbc]}
    if crystal.kinds is not None:
        attributes['kinds'] = list(crystal.kinds)
    return Record(attributes, _present(cell=crystal.cell, positions=crystal.positions, moments=crystal.moments))


def unpack_crystal(record: Record) -> Crystal:
    """Return the crystal in a record."""
    attributes, arrays = record
    symbols, pbc, kinds = (tuple(attributes.get(name, ())) for name in ('symbols', 'pbc', 'kinds'))
    return Crystal(arrays['cell'], symbols, arrays['positions'], pbc, kinds or None, arrays.get('moments'))


def pack_overlaps(overlaps: Overlaps) -> Record:
    """Return the record of overlaps."""
    own = Record(describe_overlaps(overlaps), _present(matrices=overlaps.matrices, energies=overlaps.energies))
    if overlaps.notes:
        own.attributes['notes'] = list(overlaps.notes)
    if overlaps.collinear:
        own.attributes['collinear'] = True
    return join(pack_crystal(overlaps.crystal), _pack_mesh(overlaps.mesh), own)


def unpack_overlaps(record: Record) -> Overlaps:
    """Return the overlaps in a record."""
    attributes, arrays = record
    return Overlaps(
        unpack_crystal(record),
        _unpack_mesh(record),
        arrays['matrices'],
        arrays.get('energies'),
        attributes['spinors'],
        attributes['direct_gap'],
        tuple(attributes.get('notes', ())),
        attributes.get('collinear', False),
    )


def pack_projections(projections: Projections) -> Record:
    """Return the record of projections."""
    attributes = {'labels': [str(label) for label in projections.labels], 'num_orbitals': projections.num_orbitals}
    return Record(
        attributes, _present(matrices=projections.matrices, centres=projections.centres, spin=projections.spin)
    )


def unpack_projections(record: Record) -> Projections:
    """Return the projections in a record."""
    attributes, arrays = record
    return Projections(arrays['matrices'], arrays['centres'], tuple(attributes['labels']), arrays.get('spin'))


def pack_search(result: SearchResult) -> Record:
    """Return the record of a search, which keeps W for the best attempt alone."""
    attempts = [
        {'orbitals': attempt.orbitals.name, **{name: getattr(attempt, name) for name in _ATTEMPT_FIELDS}}
        for attempt in result.attempts
    ]
    history = [
        (number, _STAGES.index(stage), value)
        for number, attempt in enumerate(result.attempts)
        for stage, values in attempt.history.items()
        for value in values
    ]
    best = result.best
    attributes = {**result.figures(), 'attempts': attempts, 'best_attempt': result.attempts.index(best)}
    arrays = {'weights': best.weights, 'orbitals': best.orbitals.orbitals, 'cells': best.orbitals.cells}
    arrays |= {'trial': result.trial, 'history': np.array(history)}
    return join(_pack_spread(result.spread), Record(attributes, arrays))


def unpack_search(record: Record) -> SearchResult:
    """Return the search in a record. Attempts other than the best come with their numbers, and empty arrays."""
    attributes, arrays = record
    history, attempts = arrays['history'], []
    for number, stored in enumerate(attributes['attempts']):
        rows = slice(None if number == attributes['best_attempt'] else 0)
        own = history[history[:, 0] == number]
        attempts.append(
            Attempt(
                orbitals=OrbitalSet(stored['orbitals'], arrays['orbitals'][rows], arrays['cells'][rows]),
                weights=arrays['weights'][rows],
                history={_STAGES[int(stage)]: own[own[:, 1] == stage, 2].tolist() for stage in np.unique(own[:, 1])},
                **{name: stored[name] for name in _ATTEMPT_FIELDS},
            )
        )
    best = attempts[attributes['best_attempt']]
    return SearchResult(best, tuple(attempts), attributes['num_agreed'], arrays['trial'], _unpack_spread(record))


def pack_functions(functions: WannierFunctions) -> Record:
    """Return the record of Wannier functions."""
    arrays = {'gauge': functions.gauge}
    if functions.hamiltonian is not None:
        arrays |= {'cells': functions.hamiltonian.cells, 'hoppings': functions.hamiltonian.hoppings}
    attributes = {
        'num_wann': functions.gauge.shape[-1],
        'omega_final': functions.spread.total,
        'converged': functions.converged,
    }
    return join(_pack_mesh(functions.mesh), _pack_spread(functions.spread), Record(attributes, arrays))


def unpack_functions(record: Record) -> WannierFunctions:
    """Return the Wannier functions in a record."""
    attributes, arrays = record
    hamiltonian = Hamiltonian(arrays['cells'], arrays['hoppings']) if 'hoppings' in arrays else None
    mesh, spread = _unpack_mesh(record), _unpack_spread(record)
    return WannierFunctions(mesh, arrays['gauge'], spread, hamiltonian, attributes['converged'])


def pack_topology(topology: Topology) -> Record:
    """Return the record of invariants and their flows of Wannier centres."""
    planes = np.array([(flow.origin, flow.along, flow.loop) for flow in topology.flows]).reshape(-1, 3, 3)
    flows = {f'flow_{number}': flow.centres for number, flow in enumerate(topology.flows)}
    steps = {f'steps_{number}': flow.steps for number, flow in enumerate(topology.flows) if flow.steps is not None}
    return Record(topology.figures(), {'planes': planes, **flows, **steps})


def unpack_topology(record: Record) -> Topology:
    """Return the invariants in a record."""
    attributes, arrays = record
    flows = [
        Flow(origin, along, loop, arrays[f'flow_{number}'], arrays.get(f'steps_{number}'))
        for number, (origin, along, loop) in enumerate(arrays['planes'])
    ]
    names = [field.name for field in fields(Topology) if field.name != 'flows']
    return Topology(**{name: attributes[name] for name in names}, flows=tuple(flows))


def pack_model(model: TightBindingModel) -> Record:
    """Return the record of a model."""
    arrays = _present(**vars(model.hamiltonian), centres=model.centres, spins=model.spins)
    arrays |= {name: getattr(model.orbitals, name) for name in _ORBITAL_INDICES}
    if model.symmetry is not None:
        arrays |= {name: getattr(model.symmetry, name) for name in _OPERATIONS}
    attributes = {'labels': [str(label) for label in model.labels], 'occupied': int(model.occupied)}
    attributes |= {'spinors': model.spinors, 'notes': list(model.notes)}
    attributes |= {key: value for name, key in _MODEL_FIGURES.items() if (value := getattr(model, name)) is not None}
    return join(pack_crystal(model.crystal), Record(attributes, arrays))


def unpack_model(record: Record) -> TightBindingModel:
    """Return the model in a record. One that was stored with labels alone gets its orbitals from those."""
    attributes, arrays = record
    crystal, labelled = unpack_crystal(record), (arrays['centres'], tuple(attributes['labels']), arrays.get('spins'))
    if 'atoms' in arrays:
        orbitals = Orbitals(*labelled, *(arrays[name] for name in _ORBITAL_INDICES))
    else:
        orbitals = orbitals_by_label(crystal, *labelled)
    return told_model(
        crystal,
        Hamiltonian(arrays['cells'], arrays['hoppings']),
        orbitals,
        SpaceGroup.spinless(*(arrays[name] for name in _OPERATIONS)) if 'rotations' in arrays else None,
        occupied=attributes['occupied'],
        spinors=attributes.get('spinors', False),
        notes=tuple(attributes.get('notes', ())),
        **{name: attributes.get(key) for name, key in _MODEL_FIGURES.items()},
    )


def pack_selection(selection: BandSelection) -> dict[str, Any]:
    """Return the attributes of a selection of bands."""
    values = {field.name: getattr(selection, field.name) for field in fields(selection)}
    return values | {'bands': selection.first_and_last, 'num_wann': len(selection.bands)}


def unpack_selection(values: Mapping[str, Any]) -> BandSelection:
    """Return the selection in some attributes. Only ``bands`` and ``spinors`` must be among them."""
    first, last = values['bands']
    stored = {field.name: values[field.name] for field in fields(BandSelection) if field.name in values}
    stored['bands'] = range(first - 1, last)
    return BandSelection(**stored)


def pack_band_errors(errors: BandErrors) -> dict[str, Any]:
    """Return the attributes of a check of the interpolated bands."""
    return {'band_error_mean': errors.mean, 'band_error_max': errors.largest, 'path_gap': errors.path_gap}


def unpack_band_errors(values: Mapping[str, Any]) -> BandErrors:
    """Return the check of the interpolated bands in some attributes."""
    return BandErrors(values['band_error_mean'], values['band_error_max'], values['path_gap'])


def join(*records: Record) -> Record:
    """Return one record with the contents of all."""
    return Record(
        {key: value for record in records for key, value in record.attributes.items()},
        {key: value for record in records for key, value in record.arrays.items()},
    )


def _present(**arrays: Array | None) -> dict[str, Array]:
    return {name: array for name, array in arrays.items() if array is not None}


def _pack_mesh(mesh: KMesh) -> Record:
    arrays = {'cell': mesh.cell, 'kpoints': mesh.kpoints, 'steps': mesh.steps}
    return Record({'mesh': [int(size) for size in mesh.shape]}, arrays)


def _unpack_mesh(record: Record) -> KMesh:
    attributes, arrays = record
    return KMesh(arrays['cell'], tuple(attributes['mesh']), arrays['kpoints'], arrays['steps'])


def _pack_spread(spread: Spread) -> Record:
    attributes = {'omega_i': spread.invariant, 'omega_d': spread.diagonal, 'omega_od': spread.off_diagonal}
    return Record(attributes, {'centres': spread.centres, 'spreads': spread.spreads})


def _unpack_spread(record: Record) -> Spread:
    attributes, arrays = record
    return Spread(
        attributes['omega_i'], attributes['omega_d'], attributes['omega_od'], arrays['centres'], arrays['spreads']
    )
