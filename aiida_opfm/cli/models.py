"""The model that a command is given: one of ours, one in a file, or that of a stored run."""

from dataclasses import dataclass, replace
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


def load_model(name: str, parameters: dict[str, float], occupied: int | None) -> NamedModel:
    """Return the model that a command's arguments name."""
    from ..models.library import choose_model, default_mesh

    label = ' '.join([Path(name).name, *(f'{key}={value:g}' for key, value in parameters.items())])
    node = None if parameters else _model_of_run(name)
    if node is None:
        model, size = choose_model(name, parameters, occupied)
        return NamedModel(model, label, size)
    model = node.get_model() if occupied is None else replace(node.get_model(), occupied=occupied)
    return NamedModel(model, label, default_mesh(model), node if occupied is None else None)


def _model_of_run(name: str) -> Any:
    """Return the model of the run with this name, unless there is no such run or the name is that of another model."""
    from ..core.errors import InputError
    from ..models.files import is_model_file
    from ..models.library import MODELS

    if name in MODELS or is_model_file(Path(name)):
        return None
    try:
        load_storage()
        node = load_node(name)
    except InputError:
        return None
    from ..analysis.queries import owning_run
    from ..workflows.model import model_of

    return model_of(owning_run(node))
