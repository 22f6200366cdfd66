"""Work chains and their protocols. They decide, and compute nothing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .bloch_states import BlochStatesWorkChain
from .localize import LocalizeWorkChain
from .model import ModelWorkChain
from .wannierize import OpfmWorkChain

if TYPE_CHECKING:
    from ..launch.screening import screen

__all__ = ['BlochStatesWorkChain', 'LocalizeWorkChain', 'ModelWorkChain', 'OpfmWorkChain', 'screen']


def __getattr__(name: str) -> Any:
    """Offer `screen` under its public name. It belongs to the layer above, so it is loaded only when asked for."""
    if name == 'screen':
        return import_module('aiida_opfm.launch.screening').screen
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
