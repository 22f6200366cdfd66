"""Where the spin-orbit coupling can be added to scalar states, and the inputs of ``pw.x`` for those."""

import math
import re
from collections.abc import Mapping
from typing import Any

from aiida import orm

from ..calculations.coupling import take_scalar_part
from ..formats.espresso import scalar
from ..formats.versions import old_hubbard_keywords
from .hamiltonian import is_magnetic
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
        return 'the crystal is magnetic'
    if inputs.get('hubbard') or hasattr(inputs['structure'], 'hubbard') or old_hubbard_keywords(system):
        return 'a Hubbard term acts on spinors through occupations that scalar states lack'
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


def as_coupled(job: Mapping[str, Any], code: orm.AbstractCode, cutoff_ratio: float | None) -> dict[str, Any]:
    """Return the inputs of an SCF with spinors, for scalar states to which this code adds the coupling."""
    parameters = job['parameters'].get_dict()
    system = parameters['SYSTEM'] = {
        key: value for key, value in parameters['SYSTEM'].items() if key not in _SPINOR_KEYWORDS
    }
    system['nbnd'] = scalar_bands(system['nbnd'])
    if cutoff_ratio is not None:
        system['ecutrho'] = cutoff_ratio * system['ecutwfc']
    return {**job, 'parameters': orm.Dict(parameters), 'coupling_code': code}


def as_spinors(job: Mapping[str, Any], num_bands: int) -> dict[str, Any]:
    """Return the inputs of a coupled job at fixed density, for so many bands of spinor ``pw.x`` on that density.

    They get the whole cutoff of the potential, so that they also show the error of a lower one.
    """
    parameters = job['parameters'].get_dict()
    system = parameters['SYSTEM']
    if system.get('ecutrho', math.inf) < _WHOLE_RATIO * system['ecutwfc']:
        system = {key: value for key, value in system.items() if not re.fullmatch(r'ecutrho|nr[123]s?', key)}
    parameters['SYSTEM'] = system | {'noncolin': True, 'lspinorb': True, 'nbnd': num_bands}
    pseudos = originals(job['pseudos'])
    rest = {key: value for key, value in job.items() if key != 'coupling_code'}
    return rest | {'parameters': orm.Dict(parameters), 'pseudos': pseudos}


def scalar_bands(spinors: int) -> int:
    """Return how many scalar bands give so many spinors."""
    return -(-spinors // 2)
