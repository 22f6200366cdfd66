"""The model that a command is given: one of ours, one in a file, or that of a stored run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from .command import load_node, load_storage


def _parameters(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {pair.partition('=')[0].strip(): float(pair.partition('=')[2]) for pair in pairs}
    except ValueError:
        raise click.BadParameter('write a name and a number, as in --set lambda_so=0.3') from None


SET = click.option('--set', 'parameters', multiple=True, metavar='KEY=VALUE', callback=_parameters, help='A parameter.')
OCCUPIED = click.option('--occupied', type=int, help='The number of occupied bands of a model in a file.')
TIME_REVERSAL = click.option(
    '--time-reversal/--no-time-reversal',
    default=None,
    help="Whether the model's breaking of it is noise, or a magnet's. By default its hoppings decide.",
)


@dataclass(frozen=True)
class NamedModel:
    """A `TightBindingModel`, with the label of what is made from it.

    :param mesh_size: the points along each periodic direction of its default mesh.
    :param stored: the `ModelData` that holds exactly this model, if it is a run's.
    """

    model: Any
    label: str
    mesh_size: int
    stored: Any = None

    def node(self) -> Any:
        """Return the model as a node: the stored one, or else a new one."""
        load_storage()
        from ..data.nodes import ModelData

        return ModelData(self.model) if self.stored is None else self.stored


def load_model(
    name: str, parameters: dict[str, float], occupied: int | None, time_reversal: bool | None = None
) -> NamedModel:
    """Return the model that a command's arguments name."""
    from ..core.model.tight_binding import changed
    from ..models.library import choose_model, default_mesh

    label = ' '.join([Path(name).name, *(f'{key}={value:g}' for key, value in parameters.items())])
    changes: dict[str, Any] = {} if time_reversal is None else {'time_reversal': time_reversal}
    node = None if parameters else _model_of_run(name)
    if node is None:
        model, size = choose_model(name, parameters, occupied)
        return NamedModel(changed(model, **changes), label, size)
    changes |= {} if occupied is None else {'occupied': occupied, 'fermi_energy': None}
    model = changed(node.get_model(), **changes)
    return NamedModel(model, label, default_mesh(model), None if changes else node)


def _model_of_run(name: str) -> Any:
    """Return the model of the run with this name, unless there is no such run or the name is that of another model."""
    from ..core.errors import InputError
    from ..models.files import is_model_file
    from ..models.library import MODELS

    is_structure = _is_structure(Path(name))  # A run has the name of its structure file, which may lie right here.
    if name in MODELS or (is_model_file(Path(name)) and not is_structure):
        return None
    try:
        load_storage()
        node = load_node(name, 'run')
    except InputError:
        if is_structure or _is_label(name):
            raise
        return None
    from ..analysis.queries import owning_run
    from ..workflows.model import model_of

    return model_of(owning_run(node))


def _is_label(name: str) -> bool:
    """Return whether stored nodes have this label, in which case it can only have been ambiguous."""
    from aiida import orm
    from aiida.manage import get_manager

    return get_manager().profile_storage_loaded and orm.Node.collection.count(filters={'label': name}) > 0


def _is_structure(path: Path) -> bool:
    """Return whether this is a structure file. One of a megabyte or more is taken for a model, and is not read."""
    from ..core.errors import InputError
    from ..formats.structures.reader import read_structure

    try:
        return path.is_file() and path.stat().st_size < 10**6 and bool(read_structure(path))
    except (InputError, OSError):
        return False
