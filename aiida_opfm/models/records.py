"""The stored form of a model."""

from ..core.tight_binding.hamiltonian import Hamiltonian
from ..core.tight_binding.model import TightBindingModel
from ..formats.records import Record, join, pack_crystal, unpack_crystal


def pack_model(model: TightBindingModel) -> Record:
    """Return the record of a model."""
    arrays = {'cells': model.hamiltonian.cells, 'hoppings': model.hamiltonian.hoppings, 'centres': model.centres}
    if model.spins is not None:
        arrays['spins'] = model.spins
    attributes = {'labels': [str(label) for label in model.labels], 'occupied': int(model.occupied)}
    return join(pack_crystal(model.crystal), Record(attributes, arrays))


def unpack_model(record: Record) -> TightBindingModel:
    """Return the model in a record."""
    attributes, arrays = record
    return TightBindingModel(
        unpack_crystal(record),
        Hamiltonian(arrays['cells'], arrays['hoppings']),
        arrays['centres'],
        tuple(attributes['labels']),
        attributes['occupied'],
        arrays.get('spins'),
    )
