"""A magnet in the terms of ``pw.x``, in which a starting moment belongs to a species."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm

from ..calculations.magnetism import given_moments, split_kinds
from ..core.errors import InputError
from ..core.numerics.linalg import Array
from ..core.symmetry.magnetism import collinear_axis, polar_angles
from ..data.structures import to_crystal
from ..formats.overrides import merged
from ..formats.structures.moments import along_angles
from .hamiltonian import has_spinors, is_magnetic

#: A crystal with one of these is rarely without moments.
_MAGNETIC_ELEMENTS = ('Cr', 'Mn', 'Fe', 'Co', 'Ni')
#: A share of 1 would be taken for a moment in μ_B, from version 7.3 on.
_LARGEST_SHARE = 0.99
#: The smearing in Ry of an SCF whose occupations went on sloshing between the spins, and that failure's exit status.
_WIDE_SMEARING, _NOT_CONVERGED = 0.02, 410
#: Near an instability Broyden's mixing hunts for a state that is no minimum, unless it forgets after so many steps.
_SHORT_MEMORY = 4
_Z = [0.0, 0.0, 1.0]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and bool(np.isfinite(value))


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 3 and all(map(_is_number, value))


def validate_moments(moments: orm.List | orm.Dict | None, _: Any) -> str | None:
    """Return what keeps some values from being a moment for each atom or kind."""
    values = [] if moments is None else moments.get_dict().values() if isinstance(moments, orm.Dict) else moments
    return None if all(_is_number(one) or _is_vector(one) for one in values) else 'must be numbers, or lists of three'


def validate_axis(axis: orm.List | None, _: Any) -> str | None:
    """Return what keeps a list from being a direction."""
    return (
        None if axis is None or (_is_vector(axis.get_list()) and any(axis)) else 'must be three numbers, not all zero'
    )


def moments_of(inputs: Mapping[str, Any]) -> Array:
    """Return the moments that a run's inputs, as nodes or as plain values, give the atoms of its structure."""
    return given_moments(to_crystal(inputs['structure']), inputs.get('moments'), inputs.get('axis'))


def notes_on_moments(inputs: Mapping[str, Any]) -> list[str]:
    """Return warnings about the moments among a run's plain inputs, and refuse those that are given twice."""
    crystal, given, notes = to_crystal(inputs['structure']), inputs.get('moments'), []
    in_system = is_magnetic(inputs['scf']['pw']['parameters']['SYSTEM'])
    has_moments = moments_of(inputs).any()
    if in_system and has_moments:
        raise InputError('the crystal has moments, and SYSTEM has a `starting_magnetization`: leave that out')
    if given is not None and crystal.moments is not None:
        notes.append("the structure's own moments give way to those that were given")
    unused = set(given) - {*crystal.symbols, *(crystal.kinds or ())} if isinstance(given, Mapping) else ()
    notes += [f'the moment of {name} is for no atom of this crystal' for name in sorted(unused)]
    elements = ', '.join(symbol for symbol in _MAGNETIC_ELEMENTS if symbol in crystal.symbols)
    meant = given is not None and not isinstance(given, Mapping)
    if elements and not (in_system or meant or has_moments):
        notes.append(
            f'the crystal has {elements} and is run with no moments, which may not be its ground state: give them '
            'with --moments, or say --moments 0'
        )
    return notes


def with_starting_moments(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs of an SCF that starts from the moments of its structure: as collinear ones, where it can."""
    given, parameters = job['structure'], job['parameters'].get_dict()
    structure, moments = split_kinds(given), np.asarray(to_crystal(given).moments)
    atoms = {kind: atom for atom, kind in enumerate(structure.get_site_kindnames())}
    before = {kind: given.get_site_kindnames()[atom] for kind, atom in atoms.items()}
    system = parameters['SYSTEM'] = {
        key: {kind: value[old] for kind, old in before.items() if old in value} if isinstance(value, Mapping) else value
        for key, value in parameters['SYSTEM'].items()
    }
    pseudos, axis = {kind: job['pseudos'][old] for kind, old in before.items()}, collinear_axis(moments)
    sizes = np.linalg.norm(moments, axis=1) if axis is None else moments @ axis
    shares = {
        kind: np.clip(sizes[atom] / pseudos[kind].z_valence, -_LARGEST_SHARE, _LARGEST_SHARE)
        for kind, atom in atoms.items()
    }
    system['starting_magnetization'] = {kind: round(float(share), 8) + 0 for kind, share in shares.items()}
    if axis is None or has_spinors(system):
        system |= {
            'noncolin': True,
            **angles({kind: moments[atom] if axis is None else axis for kind, atom in atoms.items()}),
        }
    else:
        system['nspin'] = 2
    return {**job, 'structure': structure, 'pseudos': pseudos, 'parameters': orm.Dict(parameters)}


def why_widen_smearing(scf: orm.WorkChainNode) -> str | None:
    """Return why a failed SCF is worth another try. Less mixing, which it has tried, does not calm a magnetic metal."""
    system = scf.inputs.pw.parameters['SYSTEM']
    narrow = system.get('occupations') == 'smearing' and system.get('degauss', 0) < _WIDE_SMEARING
    if narrow and is_magnetic(system) and any(job.exit_status == _NOT_CONVERGED for job in scf.called):
        return f'the SCF did not converge with a smearing of {system.get("degauss", 0):g} Ry'
    return None


def with_wider_smearing(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs of that try."""
    changes = {'SYSTEM': {'degauss': _WIDE_SMEARING}, 'ELECTRONS': {'mixing_ndim': _SHORT_MEMORY}}
    return {**job, 'parameters': orm.Dict(merged(job['parameters'].get_dict(), changes))}


def angles(directions: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Return the keywords of SYSTEM for the Cartesian direction of each kind's moment."""
    polar, azimuth = np.degrees([polar_angles(one) for one in directions.values()]).T.tolist()
    return {'angle1': dict(zip(directions, polar, strict=True)), 'angle2': dict(zip(directions, azimuth, strict=True))}


def start_of(scf: orm.CalcJobNode, structure: orm.StructureData) -> orm.Dict:
    """Return the input of `read_moments`: the moments of the structure, or else those that the SYSTEM namelist sets."""
    moments, axis = to_crystal(structure).moments, None
    if moments is None or not moments.any():
        system, kinds = scf.inputs.parameters['SYSTEM'], scf.inputs.structure.get_site_kindnames()
        sizes, polar, azimuth = (_by_atom(system, key, kinds) for key in ('starting_magnetization', 'angle1', 'angle2'))
        valences = [scf.inputs.pseudos[kind].z_valence for kind in kinds]
        moments = along_angles(
            sizes * valences if abs(sizes).max() <= 1 else sizes, polar * has_spinors(system), azimuth
        )
    else:
        axis = collinear_axis(moments)
    file = scf.get_option('output_filename')
    return orm.Dict({'moments': moments.tolist(), 'axis': _Z if axis is None else axis.tolist(), 'file': file})


def _by_atom(system: Mapping[str, Any], key: str, kinds: list[str]) -> Array:
    """Return a keyword of each atom's species. aiida-quantumespresso numbers those in the order of their names."""
    names, values = sorted(set(kinds)), system.get(key, {})
    if not isinstance(values, Mapping):
        values = dict(zip(names, np.ravel(values), strict=False))
    return np.array(
        [system.get(f'{key}({names.index(kind) + 1})', values.get(kind, 0.0)) for kind in kinds], dtype=float
    )
