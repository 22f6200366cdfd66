"""The search as a job for a scheduler."""

from typing import Any

from aiida import orm

from ..core.errors import InputError
from ..core.opfm.settings import SearchSettings
from ..data.nodes import OpfmResultData, OverlapsData, ProjectionsData
from .steps import RecordCalculation


def validate_settings(value: orm.Dict | None, _: Any) -> str | None:
    """Return what is wrong with the settings of a search."""
    try:
        SearchSettings.from_dict({} if value is None else value.get_dict())
    except InputError as error:
        return str(error)
    return None


class OpfmCalculation(RecordCalculation):
    """`optimize_projections` on a remote computer, whose code is the program ``aiida-opfm-search``."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs and the output."""
        super().define(spec)
        spec.input('overlaps', valid_type=OverlapsData, help='The overlaps of an isolated group of bands.')
        spec.input('projections', valid_type=ProjectionsData, help='Their projections on the orbitals of one cell.')
        spec.input(
            'settings',
            valid_type=orm.Dict,
            required=False,
            validator=validate_settings,
            help='Any of the fields of `SearchSettings`.',
        )
        spec.output('result', valid_type=OpfmResultData, help='W, the set, A·W and every attempt.')

    @classmethod
    def step_name(cls, inputs: Any) -> str:
        """Return the name of the step."""
        return 'optimize_projections'
