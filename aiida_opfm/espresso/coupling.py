"""Where the spin-orbit coupling can be added to scalar states, and the inputs of ``pw.x`` for those."""

import math
import re
from collections.abc import Mapping
from typing import Any

from aiida import orm

from ..calculations.coupling import take_scalar_part
from ..core.symmetry.magnetism import collinear_axis
from ..formats.espresso import scalar
from ..formats.overrides import merged
from ..formats.versions import old_hubbard_keywords
from .hamiltonian import JOINED_SPECIES, has_two_spins, is_magnetic
from .hubbard import U_KEYWORDS, onsite_terms
from .magnetism import angles, moments_of
from .pseudos import originals, pseudo_text

#: The values of ``soc_from``.
SCF, STATES = 'scf', 'states'
#: The product of two states has this many times their cutoff.
_WHOLE_RATIO = 4
_SPINOR_KEYWORDS = ('lspinorb', 'noncolin', 'nspin')


def obstacle(inputs: Mapping[str, Any]) -> str | None:
    """Return why a run with spin-orbit coupling and these inputs, as nodes or as plain values, needs spinors."""
    if 'scf' not in inputs:
        return 'a finished run of pw.x has fixed the source of its states'
    job = inputs['scf']['pw']
    system = job['parameters'].get('SYSTEM', {})
    for pseudo in job['pseudos'].values():
        if reason := scalar.obstacle(pseudo_text(pseudo)):
            return f'the pseudopotential of {pseudo.element} {reason}'
    if is_magnetic(system):
        return 'SYSTEM sets the magnetisation, in place of --moments'
    if (moments := moments_of(inputs)).any() and collinear_axis(moments) is None:
        return 'the moments are not collinear'
    beyond_u = hasattr(inputs['structure'], 'hubbard') and onsite_terms(inputs['structure']) is None
    if beyond_u or set(old_hubbard_keywords(system)) - set(U_KEYWORDS):
        return 'the Hubbard terms are more than one U for each kind'
    if 'bands' in inputs:
        return 'only the gap above the occupied bands can be checked, and other bands were chosen'
    return None if inputs.get('unfold') else 'the coupling is added where the states are unfolded, and they are not'


def with_scalar_parts(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs of a job without spin-orbit coupling, with the scalar part of each file that has one."""
    if job['parameters'].get('SYSTEM', {}).get('lspinorb'):
        return dict(job)
    unique = {pseudo.uuid: pseudo for pseudo in job['pseudos'].values()}
    parts = {uuid: take_scalar_part(one) for uuid, one in unique.items() if not scalar.obstacle(pseudo_text(one))}
    return {**job, 'pseudos': {kind: parts.get(pseudo.uuid, pseudo) for kind, pseudo in job['pseudos'].items()}}


def as_scalar(job: Mapping[str, Any], cutoff_ratio: float | None) -> dict[str, Any]:
    """Return the inputs of an SCF with spinors, for scalar states."""
    parameters = job['parameters'].get_dict()
    system = parameters['SYSTEM'] = {
        key: value for key, value in parameters['SYSTEM'].items() if key not in _SPINOR_KEYWORDS
    }
    parameters.get('CONTROL', {}).pop(JOINED_SPECIES, None)
    system['nbnd'] = scalar_bands(system['nbnd'])
    if cutoff_ratio is not None:
        system['ecutrho'] = cutoff_ratio * system['ecutwfc']
    return {**job, 'parameters': orm.Dict(parameters)}


def as_spinors(job: Mapping[str, Any], num_bands: int) -> dict[str, Any]:
    """Return the inputs of a coupled job at fixed density, for so many bands of spinor ``pw.x`` on that density.

    They get the whole cutoff of the potential, so that they also show the error of a lower one. The code of the
    coupling stays if it has to rewrite a magnetisation or Hubbard occupations for them.
    """
    parameters = job['parameters'].get_dict()
    system = parameters['SYSTEM']
    if system.get('ecutrho', math.inf) < _WHOLE_RATIO * system['ecutwfc']:
        system = {key: value for key, value in system.items() if not re.fullmatch(r'ecutrho|nr[123]s?', key)}
    if has_two_spins(system):
        system = {key: value for key, value in system.items() if key != 'nspin'}
        system |= angles(dict.fromkeys(job['pseudos'], job['axis'].get_list()))
    parameters['SYSTEM'] = system | {'noncolin': True, 'lspinorb': True, 'nbnd': num_bands}
    rest = {key: value for key, value in job.items() if key != 'coupling_code' or not _spinors_can_read(job)}
    return rest | {'parameters': orm.Dict(parameters), 'pseudos': originals(job['pseudos'])}


def from_scalar_density(job: Mapping[str, Any], folder: orm.RemoteData, as_nscf: bool) -> dict[str, Any]:
    """Return the inputs of an SCF with spinors that starts from the density of a scalar run, if it can read that.

    It needs two or three iterations. That saves time only if its empty states are not converged as tightly as the rest.

    :param as_nscf: whether it is to compute all the bands of that run, so that no NSCF need follow.
    """
    scalar_job: Any = folder.creator
    if folder.is_cleaned or not _spinors_can_read(scalar_job.inputs):
        return dict(job)
    parameters = merged(job['parameters'].get_dict(), {'ELECTRONS': {'startingpot': 'file', 'diago_full_acc': False}})
    if as_nscf:
        system = parameters['SYSTEM']
        system['nbnd'] = max(system['nbnd'], 2 * scalar_job.outputs.output_parameters['number_of_bands'])
    return {**job, 'parameters': orm.Dict(parameters), 'parent_folder': folder}


def _spinors_can_read(job: Any) -> bool:
    """Return whether the density of a scalar job has neither a magnetisation nor Hubbard occupations."""
    system = job['parameters']['SYSTEM']
    return not (has_two_spins(system) or hasattr(job['structure'], 'hubbard') or old_hubbard_keywords(system))


def scalar_bands(spinors: int) -> int:
    """Return how many scalar bands give so many spinors."""
    return -(-spinors // 2)
