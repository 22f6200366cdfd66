"""The spectra of a surface, as a calcfunction."""

from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from ..core.errors import InputError
from ..core.surfaces.spectrum import surface_spectrum
from ..data.nodes import ModelData
from ..data.surface import SurfaceData
from .method import refusal


@calcfunction
def compute_surface(model: ModelData, settings: orm.Dict | None = None) -> Any:
    """Return the `SurfaceData` of a model. The zero of energy is the Fermi energy of its run, if it has one.

    :param settings: any of the keywords of `surface_spectrum`.
    """
    try:
        return SurfaceData(surface_spectrum(model.get_model(), **({} if settings is None else settings.get_dict())))
    except InputError as error:
        return refusal(error)
