"""What defines the Hamiltonian of a run of ``pw.x``, so that every later run gets the same one.

The tables follow ``pw.x``'s input description, as of version 7.5. The atoms, the pseudopotentials and the HUBBARD card
come with the structure and the pseudopotential nodes. The other cards, and the namelists IONS, CELL and FCP, only move
atoms or choose k-points and occupations.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from ase.units import Rydberg

from ..core.bands import largest_difference
from ..core.errors import InputError

#: The keyword of CONTROL with which the species of one element count as equivalent, if their moments allow that.
JOINED_SPECIES = 'symmetry_with_labels'
#: The keywords outside SYSTEM that change the Hamiltonian or its symmetry. All of SYSTEM does, but `_OWN_TO_A_RUN`.
_CARRIED = {'CONTROL': ('tefield', 'dipfield', 'gate', JOINED_SPECIES), 'ELECTRONS': ('tqr', 'real_space')}
#: The keywords of SYSTEM that choose k-points and occupations, or ask for more output.
_OWN_TO_A_RUN = {
    *('nbnd', 'nbnd_cond', 'nosym', 'nosym_evc', 'noinv', 'force_symmorphic', 'use_all_frac', 'ensemble_energies'),
    *('occupations', 'one_atom_occupations', 'smearing', 'degauss', 'degauss_cond', 'nelec_cond', 'report'),
}
#: The input files of a job that hold parts of its Hamiltonian, and the setting that lets `ibrav` match its cell.
_FILES, _SETTINGS = ('vdw_table', 'hubbard_file'), ('IBRAV_CELL_TOLERANCE',)
#: What makes the Hamiltonian depend on more than the density, or on files that a later run does not read.
_NOT_CARRIED = {
    ('CONTROL', 'lelfield'): 'a Berry-phase electric field couples the k-points of its own mesh; use `tefield`',
    ('CONTROL', 'trism'): 'the solvent of a RISM run is not passed on',
    ('SYSTEM', 'lgcscf'): 'a grand-canonical SCF changes the number of electrons; set `tot_charge`',
    ('SYSTEM', 'dmft'): 'the self-energy of DMFT is not passed on',
    ('SYSTEM', 'sic_gamma'): 'the self-interaction correction depends on the occupied states',
    ('SYSTEM', 'sci_vb'): 'the scissor operator depends on the occupied states',
    ('SYSTEM', 'sci_cb'): 'the scissor operator depends on the occupied states',
}
_EXACT_EXCHANGE = (
    'a functional with exact exchange, and pw.x cannot compute its states at other k-points from the density: use a '
    'semilocal functional, or make the overlaps from an SCF on the whole mesh yourself and give them to '
    '`aiida-opfm optimize`'
)
#: The names of functionals with exact exchange, and of their exchange terms, between any of pw.x's separators.
_HYBRID = re.compile(
    r'(?<![A-Z0-9])(PBE0|PB0X|HSE\d*|HF|OEP|KLI|GAU-?P(BE)?|[BX]3LY?P|B86BPBEX|B8[68]X|BH(A|AND)HLYP|R?2?SCAN?0|CX0P?'
    r'|DF2-0|R860|BR0|C090|AH(CX|F2|PB|PS|BR)?)(?![A-Z0-9])'
)
#: The keywords of SYSTEM that count the atoms or electrons of the cell as given, and those that name its vectors.
_PER_CELL = ('tot_charge', 'tot_magnetization', 'fixed_magnetization', 'hubbard_v', 'space_group')
_PER_AXIS = ('ibrav', 'edir', 'zgate', 'assume_isolated', 'nr1', 'nr2', 'nr3', 'nr1s', 'nr2s', 'nr3s')
#: The energies of two runs with one Hamiltonian may differ by this many eV, beside what the SCF has left unconverged.
_SAME_ENERGY = 0.005
_DEFAULT_CONV_THR = 1e-6


def is_magnetic(system: Mapping[str, Any]) -> bool:
    """Return whether the SYSTEM namelist breaks time reversal."""
    values = [value for key, value in system.items() if key.startswith('starting_magnetization')]
    return any(any(value.values()) if isinstance(value, Mapping) else value for value in values)


def has_spinors(system: Mapping[str, Any]) -> bool:
    """Return whether the SYSTEM namelist asks for two-component states."""
    return bool(system.get('noncolin') or system.get('nspin') == 4)


def has_two_spins(system: Mapping[str, Any]) -> bool:
    """Return whether it asks for collinear states: a set with spin up, and one with spin down."""
    return system.get('nspin') == 2


def system_of(job: orm.CalcJobNode) -> dict[str, Any]:
    """Return the SYSTEM namelist of a run."""
    return dict(job.inputs.parameters.get('SYSTEM', {}))


def is_coupled(job: orm.CalcJobNode) -> bool:
    """Return whether a run of ``pw.x`` has scalar states, to which the spin-orbit coupling was added."""
    return 'coupling_code' in job.inputs and not has_spinors(system_of(job))


def not_carried(parameters: Mapping[str, Any]) -> dict[tuple[str, str], str]:
    """Return the namelist and the keyword of all that a run at fixed density cannot have, each with the reason."""
    found = {place: reason for place, reason in _NOT_CARRIED.items() if parameters.get(place[0], {}).get(place[1])}
    system = parameters.get('SYSTEM', {})
    if system.get('exx_fraction') != 0 and _HYBRID.search(name := str(system.get('input_dft', '')).upper()):
        found['SYSTEM', 'input_dft'] = f'{name} is {_EXACT_EXCHANGE}'
    return found


def check_can_be_carried(parameters: Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> None:
    """Refuse an SCF whose Hamiltonian a run at fixed density cannot have."""
    for (_, key), reason in not_carried(parameters).items():
        raise InputError(f'`{key}` cannot be carried from the SCF to other k-points, so leave it out: {reason}')
    if 'ENVIRON' in _upper(settings or {}):
        raise InputError('the ENVIRON settings cannot be carried from the SCF to other k-points: leave them out')


def check_functional(name: str, source: str) -> None:
    """Refuse a hybrid functional."""
    if _HYBRID.search(name.upper()):
        raise InputError(f'{source} asks for {name.strip()}, {_EXACT_EXCHANGE}')


def is_tied_to_cell(job: Mapping[str, Any]) -> bool:
    """Return whether the inputs of a job would mean something else in a smaller cell."""
    per_atom = {'FIXED_COORDS', 'ATOMIC_FORCES', 'ATOMIC_VELOCITIES'} & _upper(job.get('settings') or {}).keys()
    return bool(per_atom) or is_tied_to_axes(job) or _sets(job, _PER_CELL)


def is_tied_to_axes(job: Mapping[str, Any]) -> bool:
    """Return whether the inputs of a job would mean something else with other lattice vectors."""
    return 'hubbard_file' in job or _sets(job, (*_PER_AXIS, 'hubbard_v'))


def has_direction(job: Mapping[str, Any]) -> bool:
    """Return whether the inputs of a job would mean something else if the crystal were turned."""
    return _sets(job, ('starting_magnetization', 'b_field', 'starting_ns_eigenvalue'))


def carried_inputs(earlier: orm.CalcJobNode, requested: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs that give a later job the Hamiltonian of an earlier one, with ``parameters`` as plain values.

    :param requested: the parameters that the user gives the later job.
    """
    parameters = defining(earlier.inputs.parameters.get_dict())
    if not {'ecutwfc', 'ecutrho'} & requested.get('SYSTEM', {}).keys():
        # Left to itself, pw.x fits the grids to the symmetry, and the potential changes with them.
        results = earlier.outputs.output_parameters
        for name, suffix in (('fft_grid', ''), ('smooth_fft_grid', 's')):
            parameters['SYSTEM'] |= {f'nr{axis}{suffix}': size for axis, size in enumerate(results.get(name, ()), 1)}
    inputs = {'structure': earlier.inputs.structure, 'pseudos': dict(earlier.inputs.pseudos), 'parameters': parameters}
    inputs |= {name: earlier.inputs[name] for name in (*_FILES, 'coupling_code', 'axis') if name in earlier.inputs}
    settings = _upper(earlier.inputs.settings) if 'settings' in earlier.inputs else {}
    if carried := {key: settings[key] for key in _SETTINGS if key in settings}:
        inputs['settings'] = orm.Dict(carried)
    return inputs


def deliberate_changes(earlier: orm.CalcJobNode, requested: Mapping[str, Any]) -> list[str]:
    """Return the keywords by which the user's parameters for a later job ask for another Hamiltonian."""
    before = earlier.inputs.parameters.get_dict()
    return [
        key
        for namelist, keywords in defining(requested).items()
        for key, value in keywords.items()
        if value != before.get(namelist, {}).get(key)
    ]


def energy_mismatch(earlier: orm.CalcJobNode, later: orm.CalcJobNode, num_bands: int) -> str | None:
    """Return how the lowest bands of two jobs in one cell differ at the k-points that they share, if they do."""
    bands = [job.outputs.output_band for job in (earlier, later)]
    num_bands //= 2 if is_coupled(earlier) or has_two_spins(system_of(earlier)) else 1
    kpoints, energies = [node.get_kpoints() for node in bands], [node.get_bands()[..., :num_bands] for node in bands]
    energies = [np.hstack(levels) if levels.ndim == 3 else levels for levels in energies]
    for node in bands:
        node.clear_internal_cache()
    difference = largest_difference(kpoints[0], energies[0], kpoints[1], energies[1])
    # The energies of an SCF belong to its last input density, whose error is the root of that of the total energy.
    threshold = earlier.inputs.parameters.get('ELECTRONS', {}).get('conv_thr', _DEFAULT_CONV_THR)
    tolerance = _SAME_ENERGY + Rydberg * math.sqrt(float(threshold))
    if difference is None or difference <= tolerance:
        return None
    return (
        f'the energies of PwCalculation<{later.pk}> differ from those of PwCalculation<{earlier.pk}> by up to '
        f'{difference:.3f} eV at the same k-points, where {tolerance:.3f} eV would be noise. Compare their inputs with '
        '`verdi calcjob inputcat`, and give what is missing under `nscf.pw.parameters`; or lower '
        '`diago_thr_init` there, or `conv_thr` in the SCF'
    )


def defining(parameters: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return those of the parameters that define the Hamiltonian."""
    found = {'SYSTEM': {key: value for key, value in parameters.get('SYSTEM', {}).items() if key not in _OWN_TO_A_RUN}}
    for namelist, keys in _CARRIED.items():
        found[namelist] = {key: value for key, value in parameters.get(namelist, {}).items() if key in keys}
    return found


def _sets(job: Mapping[str, Any], keywords: tuple[str, ...]) -> bool:
    system = job['parameters'].get('SYSTEM', {})
    return any(key.partition('(')[0] in keywords and value not in (0, 'none') for key, value in system.items())


def _upper(settings: Any) -> dict[str, Any]:
    return {key.upper(): value for key, value in settings.items()}
