"""Work chains and their protocols. They decide, and compute nothing."""

from typing import TYPE_CHECKING

from .. import _lazy_names
from .localize import LocalizeWorkChain
from .model import ModelWorkChain

if TYPE_CHECKING:
    from ..launch.screening import screen
    from .bloch_states import BlochStatesWorkChain
    from .wannierize import OpfmWorkChain

__all__ = ['BlochStatesWorkChain', 'LocalizeWorkChain', 'ModelWorkChain', 'OpfmWorkChain', 'screen']

# Other runs start sooner without what needs DFT. `screen` is a layer above.
__getattr__, __dir__ = _lazy_names(
    __name__, BlochStatesWorkChain='.bloch_states', OpfmWorkChain='.wannierize', screen='..launch.screening'
)
