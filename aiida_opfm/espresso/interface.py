"""The inputs of the codes that follow ``pw.x``: ``wannier90.x -pp``, ``pw2wannier90.x`` and ``projwfc.x``."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from ..core.bands import BandSelection
from ..core.errors import InputError
from ..data.structures import kpoints_list
from ..formats.overrides import merged
from .parallel import count_planes, count_processes, has_command_line, with_at_most
from .pseudos import count_in_shells, count_orbitals, valence_shells
from .pw import whole_mesh

#: The keywords of Wannier90 that choose its neighbours: all its runs on one mesh need the same ones.
_NEIGHBOUR_SETTINGS = ('kmesh_tol', 'search_shells', 'shell_list')


def parameters_of(inputs: Any) -> dict[str, Any]:
    """Return the ``parameters`` among the inputs of a job, which may have none."""
    return inputs['parameters'].get_dict() if 'parameters' in inputs else {}


def wants_plots(wannier90: Mapping[str, Any]) -> bool:
    """Return whether the inputs of Wannier90, as nodes or as plain values, ask it to plot the functions."""
    return str(wannier90.get('parameters', {}).get('wannier_plot')).lower().lstrip('.').startswith('t')


def has_atomic_orbitals(nscf: orm.CalcJobNode, selection: BandSelection) -> bool:
    """Return whether the pseudopotentials of a run have orbitals enough for the bands."""
    spins = 2 if selection.spinors else 1
    return spins * count_orbitals(nscf.inputs.structure, dict(nscf.inputs.pseudos)) >= len(selection.bands)


def check_hydrogenic_orbitals(nscf: orm.CalcJobNode, selection: BandSelection) -> None:
    """Refuse bands that outnumber the hydrogenic valence orbitals."""
    count = count_in_shells(valence_shells(nscf.inputs.structure, dict(nscf.inputs.pseudos)), selection.spinors)
    if count < len(selection.bands):
        raise InputError(f'{count} valence orbitals cannot span {len(selection.bands)} bands: choose fewer bands')


def neighbours_inputs(
    given: Mapping[str, Any], nscf: orm.CalcJobNode, selection: BandSelection, shells: list[list[int]]
) -> dict[str, Any]:
    """Return the inputs with which Wannier90 lists the neighbours of a run's k-points, and hydrogenic ``shells``."""
    structure, count = nscf.inputs.structure, len(selection.bands)
    parameters = {key: value for key, value in parameters_of(given).items() if key in _NEIGHBOUR_SETTINGS}
    if shells:
        places = ['c={:.8f},{:.8f},{:.8f}'.format(*site.position) for site in structure.sites]
        parameters['projections'] = [f'{places[atom]}:{"spdf"[momentum]}' for atom, momentum in shells]
        count = count_in_shells(shells, selection.spinors)
    excluded = [band + 1 for band in range(selection.num_computed) if band not in selection.bands]
    parameters.update(num_wann=count, num_bands=count, spinors=selection.spinors)
    if excluded:
        parameters['exclude_bands'] = excluded
    kpoints = kpoints_list(whole_mesh(nscf)[1], structure.cell)  # type: ignore[index]
    return {**given, 'parameters': orm.Dict(parameters), 'structure': structure, 'kpoints': kpoints}


def pw2wannier90_inputs(
    given: Mapping[str, Any], nscf: orm.CalcJobNode, nnkp: orm.SinglefileData, hydrogenic: bool
) -> dict[str, Any]:
    """Return the inputs of the run that computes the overlaps, which has no pools."""
    channel = {'spin_component': spin} if (spin := given['selection'].get('spin')) else {}
    parameters = merged(parameters_of(given), {'INPUTPP': {'write_amn': hydrogenic, **channel}})
    inputs = {**given, 'parameters': orm.Dict(parameters), 'nnkp_file': nnkp}
    return inputs if has_command_line(given) else with_at_most(inputs, count_planes(nscf))


def projwfc_inputs(given: Mapping[str, Any], nscf: orm.CalcJobNode) -> dict[str, Any]:
    """Return the inputs of the run that computes the pseudo-atomic projections, with the NSCF's pools if they fit."""
    if has_command_line(given):
        return dict(given)
    pools = nscf.inputs.parallelization.get('npool', 1) if 'parallelization' in nscf.inputs else 1
    processes, planes = count_processes(given), count_planes(nscf)
    if 'settings' not in given and pools > 1 and processes % pools == 0 and processes <= pools * planes:
        return {**given, 'settings': orm.Dict({'CMDLINE': ['-npool', str(pools)]})}
    return with_at_most(given, planes)
