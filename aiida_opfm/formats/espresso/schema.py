"""``data-file-schema.xml``, in which ``pw.x`` describes a finished run."""

from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.linalg import Array
from ...core.symmetry.space_group import SpaceGroup

SCHEMA_FILE = 'data-file-schema.xml'
#: Quantum ESPRESSO's units, in Å and eV.
BOHR, HARTREE = 0.529177210903, 27.211386245988


@dataclass(frozen=True, eq=False)
class PwRun:
    """A run of ``pw.x`` whose states can be unfolded.

    :param crystal: its cell, with each atom named by its species.
    :param pseudo_files: the name of each species' pseudopotential file.
    :param kpoints: reduced coordinates, shape (k, 3).
    :param energies: in eV, shape (k, bands).
    :param operations: those by which ``pw.x`` reduced its k-points, with time reversal if it used that.
    """

    crystal: Crystal
    pseudo_files: dict[str, str]
    kpoints: Array
    energies: Array
    operations: SpaceGroup
    spin_orbit: bool


def parse_schema(content: bytes) -> PwRun:
    """Read the description of a run, and refuse one whose states cannot be unfolded."""
    try:
        return _parse(ElementTree.fromstring(content))
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(f'{SCHEMA_FILE} is truncated or damaged ({error})') from error


def _parse(root: Element) -> PwRun:
    output = _find(root, 'output')
    _refuse_unsupported(output)
    structure = _find(output, 'atomic_structure')
    cell = np.array([_numbers(_find(structure, f'cell/a{axis}')) for axis in (1, 2, 3)])
    atoms = structure.findall('atomic_positions/atom')
    positions = np.array([_numbers(atom) for atom in atoms])
    crystal = Crystal(cell * BOHR, tuple(atom.attrib['name'] for atom in atoms), positions * BOHR)
    species = output.findall('atomic_species/species')
    files = {kind.attrib['name']: _text(_find(kind, 'pseudo_file')) for kind in species}

    points = output.findall('band_structure/ks_energies')
    # They are Cartesian, in units of 2π/alat.
    kpoints = np.array([_numbers(_find(point, 'k_point')) for point in points]) @ cell.T
    kpoints /= float(structure.attrib['alat'])
    energies = np.array([_numbers(_find(point, 'eigenvalues')) for point in points]) * HARTREE
    files, spin_orbit = {name: files[name] for name in crystal.symbols}, _flag(root, 'output/band_structure/spinorbit')
    return PwRun(crystal, files, kpoints, energies, _operations(root, cell), spin_orbit)


def _refuse_unsupported(output: Element) -> None:
    if _flag(output, 'algorithmic_info/uspp') or _flag(output, 'algorithmic_info/paw'):
        raise InputError(
            'the run has ultrasoft or PAW pseudopotentials, whose overlaps need the augmentation charges: '
            'use norm-conserving ones, or pw2wannier90.x'
        )
    if _flag(output, 'band_structure/lsda'):
        raise InputError('the run has collinear spin, and so two separate sets of bands: use `noncolin` instead')
    if _flag(output, 'basis_set/gamma_only'):
        raise InputError('the run is `gamma_only`, and stores half of the plane waves: give it a mesh of k-points')


def _operations(root: Element, cell: Array) -> SpaceGroup:
    """Return the symmetries of the crystal. The file goes on to list those of the bare lattice."""
    listed = root.findall('output/symmetries/symmetry')[: int(_text(_find(root, 'output/symmetries/nsym')))]
    rotations = np.rint([_numbers(_find(one, 'rotation')) for one in listed]).astype(int).reshape(-1, 3, 3)
    # pw.x subtracts its translation after the rotation.
    translations = -np.array([_numbers(_find(one, 'fractional_translation')) for one in listed])
    reversals = np.array([_find(one, 'info').get('time_reversal') == 'true' for one in listed], dtype=bool)
    if len(listed) == 0 or not np.array_equal(rotations[0], np.eye(3)) or translations[0].any() or reversals[0]:
        raise ValueError('its first operation is not the identity')

    spinors = _flag(root, 'output/band_structure/noncolin')
    magnetic = spinors and _flag(root, 'output/magnetization/do_magnetization')
    group = SpaceGroup.spinless(rotations, translations, reversals)
    if not magnetic and not _flag(root, 'input/symmetry_flags/noinv'):
        group = group.times_reversal()
    return group.on_spinors(cell) if spinors else group


def _find(parent: Element, path: str) -> Element:
    element = parent.find(path)
    if element is None:
        raise ValueError(f'it has no <{path}>')
    return element


def _text(element: Element) -> str:
    return (element.text or '').strip()


def _numbers(element: Element) -> Array:
    numbers = np.array(_text(element).split(), dtype=float)
    if not np.isfinite(numbers).all():
        raise ValueError(f'<{element.tag}> holds NaN')
    return numbers


def _flag(parent: Element, path: str) -> bool:
    return parent.findtext(path, '').strip() == 'true'
