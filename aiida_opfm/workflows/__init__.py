"""Work chains and their protocols. They decide, and compute nothing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .localize import LocalizeWorkChain
from .model import ModelWorkChain

if TYPE_CHECKING:
    from ..launch.screening import screen
    from .bloch_states import BlochStatesWorkChain
    from .wannierize import OpfmWorkChain

__all__ = ['BlochStatesWorkChain', 'LocalizeWorkChain', 'ModelWorkChain', 'OpfmWorkChain', 'screen']


def __getattr__(name: str) -> Any:
    """Load what needs DFT only when it is asked for, so that other runs start sooner. `screen` is a layer above."""
    if name == 'BlochStatesWorkChain':
        return import_module('aiida_opfm.workflows.bloch_states').BlochStatesWorkChain
    if name == 'OpfmWorkChain':
        return import_module('aiida_opfm.workflows.wannierize').OpfmWorkChain
    if name == 'screen':
        return import_module('aiida_opfm.launch.screening').screen
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
