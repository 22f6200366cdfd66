"""The spectra of a surface, as a calcfunction."""

from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from ..core.errors import InputError
from ..core.surfaces.settings import SurfaceSettings
from ..core.surfaces.spectrum import surface_spectrum
from ..data.nodes import ModelData
from ..data.surface import SurfaceData
from ..formats.phase_records import unpack_classification
from .method import refusal


@calcfunction
def compute_surface(model: ModelData, settings: orm.Dict | None = None, phase: orm.Dict | None = None) -> Any:
    """Return the `SurfaceData` of a model.

    :param settings: any of the keywords of `surface_spectrum`.
    :param phase: the verdict on the model, whose nodes are then not searched for again.
    """
    choices = {} if settings is None else settings.get_dict()
    verdict = None if phase is None else unpack_classification(phase.get_dict())
    try:
        SurfaceSettings.from_dict(choices)  # The verdict is no setting.
        return SurfaceData(surface_spectrum(model.get_model(), verdict=verdict, **choices))
    except InputError as error:
        return refusal(error)
