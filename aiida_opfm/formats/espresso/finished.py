"""The structure and the settings of a finished run of ``pw.x``, from its folder ``prefix.save`` alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.linalg import Array
from ..structures.namelists import typed
from ..structures.pw import kinds_of
from ..text import open_bytes
from ..versions import Version, parse_version, stores_hubbard_in_hartree
from .schema import HARTREE, SCHEMA_FILE, atoms_in, bands_in, find, flag, parsed
from .settings import PwSettings

_FIELD, _GATE = 'input/electric_field/', 'input/electric_field/gate_settings/'
#: Where the file has each keyword of SYSTEM that needs no conversion.
_SYSTEM = {
    'input_dft': 'output/dft/functional',
    'noncolin': 'input/spin/noncolin',
    'lspinorb': 'input/spin/spinorbit',
    'assume_isolated': 'input/boundary_conditions/assume_isolated',
    'esm_bc': 'input/boundary_conditions/esm/bc',
    **{f'esm_{key}': f'input/boundary_conditions/esm/{key}' for key in ('nfit', 'w', 'efield')},
    **{key: f'input/bands/{key}' for key in ('tot_charge', 'occupations', 'smearing')},
    **{key: f'input/ekin_functional/{key}' for key in ('ecfixed', 'qcutz', 'q2sigma')},
    **{key: f'input/symmetry_flags/{key}' for key in ('nosym', 'noinv', 'force_symmorphic', 'use_all_frac')},
    'vdw_corr': 'input/dft/vdW/vdw_corr',
    'edir': f'{_FIELD}electric_field_direction',
    'emaxpos': f'{_FIELD}potential_max_position',
    'eopreg': f'{_FIELD}potential_decrease_width',
    'eamp': f'{_FIELD}electric_field_amplitude',
    **{key: _GATE + key for key in ('zgate', 'block', 'block_1', 'block_2', 'block_height')},
}
_ELECTRONS = {'tqr': 'real_space_q', 'real_space': 'real_space_beta', 'diago_full_acc': 'diago_full_acc'}
#: The parts that we cannot give to a later run.
_REFUSED = {
    'output/dft/hybrid': 'exact exchange',
    'input/rism_settings': 'a solvent',
    'input/fcp_settings': 'a fictitious charge particle',
    'input/boundary_conditions/gcscf': 'a grand-canonical SCF',
}
_INSTEAD = 'launch its input file instead'


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """What is needed to go on from a run. Its ``kpoints`` are reduced."""

    folder: Path
    crystal: Crystal
    settings: PwSettings
    kpoints: Array


def find_save_folder(path: Path) -> Path:
    """Return the folder ``prefix.save`` that ``path`` is, holds, or is the XML file of."""
    folder = path.parent if path.name == SCHEMA_FILE else path
    found = [file.parent for pattern in ('', '*.save/', '*/*.save/') for file in folder.glob(pattern + SCHEMA_FILE)]
    if len(found) != 1:
        some = (
            f'{len(found)} runs of pw.x: name one, as {found[0]}' if found else f'no {SCHEMA_FILE} of pw.x 6.4 or later'
        )
        raise InputError(f'{path} holds {some}. For a folder of structures, use `aiida-opfm screen`')
    return found[0]


def read_finished_run(folder: Path) -> FinishedRun:
    """Read the description of a run, and refuse one that later runs cannot go on from."""
    with open_bytes(folder / SCHEMA_FILE) as stream, parsed(stream.read()) as root:
        _check_finished(root, folder)
        listed, files = atoms_in(root)
        kinds = kinds_of(files)
        symbols, names = zip(*(kinds[label.lower()] for label in listed.symbols), strict=True)
        version = parse_version(find(root, 'general_info/creator').get('VERSION'))
        kpoints = bands_in(root)[0]
        mesh = root.find('input/k_points_IBZ/monkhorst_pack')
        settings = PwSettings(
            parameters=_parameters(root, folder),
            pseudo_files={kinds[label.lower()][1]: folder / Path(file).name for label, file in files.items()},
            mesh=None if mesh is None else tuple(int(mesh.attrib[f'{key}{n}']) for key in ('nk', 'k') for n in '123'),
            hubbard=_hubbard(root, kinds, version),
            projectors=root.findtext('input/dft/dftU/U_projection_type', 'atomic').strip(),
        )
    return FinishedRun(
        folder, replace(listed, symbols=symbols, kinds=None if names == symbols else names), settings, kpoints
    )


def _check_finished(root: Element, folder: Path) -> None:
    calculation = _value(root, 'input/control_variables/calculation')
    converged = calculation in ('nscf', 'bands') or flag(root, 'output/convergence_info/scf_conv/convergence_achieved')
    if not converged or _value(root, 'status') or _value(root, 'exit_status'):
        raise InputError(f'the run of pw.x in {folder} has not converged, or was stopped: {_INSTEAD}')
    if calculation not in ('scf', 'nscf', 'bands', 'relax', 'vc-relax'):
        raise InputError(f'the atoms have moved since the density in {folder} was computed: launch their structure')
    if not any(folder.glob('charge-density.*')):
        raise InputError(f'{folder} has no charge density: {_INSTEAD}')
    if flag(root, 'input/spin/lsda') or flag(root, 'output/magnetization/do_magnetization') & flag(
        root, 'input/spin/noncolin'
    ):
        raise InputError(f'the run in {folder} is magnetic, and its folder may not hold its moments: {_INSTEAD}')
    if flag(root, 'output/basis_set/gamma_only'):
        raise InputError(f'the run in {folder} is `gamma_only`, and has half of the plane waves: {_INSTEAD}')
    found = [name for path, name in _REFUSED.items() if root.find(path) is not None]
    if _value(root, f'{_FIELD}electric_potential') == 'homogenous_field':
        found.append('a Berry-phase electric field')
    if found:
        raise InputError(f'the run in {folder} has {found[0]}, which a run at fixed density cannot have')


def _parameters(root: Element, folder: Path) -> dict[str, dict[str, Any]]:
    """Return the namelists, less what is zero or false. The file has Hartree where they have Rydberg."""
    calculation = _value(root, 'input/control_variables/calculation')
    control = {
        'calculation': calculation if calculation in ('nscf', 'bands') else 'scf',
        'tefield': _value(root, f'{_FIELD}electric_potential') == 'sawtooth_potential',
        'dipfield': flag(root, f'{_FIELD}dipole_correction'),
        'gate': flag(root, f'{_GATE}use_gate'),
    }
    points = int(_value(root, 'output/band_structure/nks'))
    if not any((folder / f'wfc{points}{suffix}').is_file() for suffix in ('.dat', '.hdf5')):
        control['disk_io'] = 'nowf'
    system = {key: _value(root, path) for key, path in _SYSTEM.items()}
    system |= {key: 2 * _value(root, f'output/basis_set/{key}') for key in ('ecutwfc', 'ecutrho')}
    if (smearing := root.find('input/bands/smearing')) is not None:
        system['degauss'] = 2 * float(smearing.attrib['degauss'])
    electrons = {key: _value(root, f'input/electron_control/{name}') for key, name in _ELECTRONS.items()}
    electrons['conv_thr'] = 2 * _value(root, 'input/electron_control/conv_thr')
    namelists = {'CONTROL': control, 'SYSTEM': system, 'ELECTRONS': electrons}
    # These two have other defaults than zero.
    zeros = {key: 0.0 for key in ('eamp', 'emaxpos') if control['tefield'] and not system[key]}
    found = {title: {key: value for key, value in values.items() if value} for title, values in namelists.items()}
    return found | {'SYSTEM': found['SYSTEM'] | zeros}


def _hubbard(root: Element, kinds: dict[str, tuple[str, str]], version: Version | None) -> dict[str, float]:
    parts = root.findall('input/dft/dftU/*')
    for part in parts:
        is_term = part.tag.startswith('Hubbard_') and part.tag not in ('Hubbard_U', 'Hubbard_Occ')
        if is_term and (len(part) or any(map(float, (part.text or '').split()))):
            raise InputError(f'the run has the term {part.tag}, and only U is taken from a folder: {_INSTEAD}')
    terms = {}
    for given, final in zip(
        root.findall('input/dft/dftU/Hubbard_U'), root.findall('output/dft/dftU/Hubbard_U'), strict=True
    ):
        value, stored = float(given.text or 0), float(final.text or 0)
        if not value:
            continue
        if value / stored < 10:  # The final value is in atomic units, and so the first is no longer in eV.
            if version is None or not stores_hubbard_in_hartree(version):
                raise InputError(f'the unit in which this version of pw.x stores U is not known: {_INSTEAD}')
            value = round(value * HARTREE, 8)
        terms[f'{kinds[given.attrib["specie"].lower()][1]}-{given.attrib["label"].lower()}'] = value
    return terms


def _value(root: Element, path: str) -> Any:
    """Return the number, flag or text in an element, which is empty if that is missing."""
    return typed(root.findtext(path, '').strip(), path)
