"""``data-file-schema.xml``, in which ``pw.x`` describes a finished run."""

from collections.abc import Iterator
from contextlib import contextmanager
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
    :param energies: in eV, shape (k, bands). In a ``collinear`` run those of spin down follow those of spin up.
    :param operations: those by which ``pw.x`` reduced its k-points, with time reversal if it used that.
    """

    crystal: Crystal
    pseudo_files: dict[str, str]
    kpoints: Array
    energies: Array
    operations: SpaceGroup
    spin_orbit: bool
    collinear: bool


@contextmanager
def parsed(content: bytes) -> Iterator[Element]:
    """Yield the root of the file, and turn whatever it lacks into an `InputError`."""
    try:
        yield ElementTree.fromstring(content)
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(f'{SCHEMA_FILE} is truncated or damaged ({error})') from error


def parse_schema(content: bytes) -> PwRun:
    """Read the description of a run, and refuse one whose states cannot be unfolded."""
    with parsed(content) as root:
        _refuse_unsupported(find(root, 'output'))
        crystal, files = atoms_in(root)
        operations, spin_orbit = _operations(root, crystal.cell), flag(root, 'output/band_structure/spinorbit')
        return PwRun(crystal, files, *bands_in(root), operations, spin_orbit, flag(root, 'output/band_structure/lsda'))


def atoms_in(root: Element) -> tuple[Crystal, dict[str, str]]:
    """Return the crystal with each atom named by its species, and the name of each species' pseudopotential file."""
    structure = find(root, 'output/atomic_structure')
    cell = np.array([_numbers(find(structure, f'cell/a{axis}')) for axis in (1, 2, 3)])
    atoms = structure.findall('atomic_positions/atom')
    positions = np.array([_numbers(atom) for atom in atoms])
    crystal = Crystal(cell * BOHR, tuple(atom.attrib['name'] for atom in atoms), positions * BOHR)
    species = root.findall('output/atomic_species/species')
    files = {kind.attrib['name']: _text(find(kind, 'pseudo_file')) for kind in species}
    return crystal, {name: files[name] for name in crystal.symbols}


def bands_in(root: Element) -> tuple[Array, Array]:
    """Return the reduced k-points, and the energies there in eV."""
    points, alat = (
        root.findall('output/band_structure/ks_energies'),
        find(root, 'output/atomic_structure').attrib['alat'],
    )
    # They are Cartesian, in units of 2π/alat.
    kpoints = np.array([_numbers(find(point, 'k_point')) for point in points]) @ atoms_in(root)[0].cell.T
    energies = np.array([_numbers(find(point, 'eigenvalues')) for point in points]) * HARTREE
    return kpoints / (float(alat) * BOHR), energies


def _refuse_unsupported(output: Element) -> None:
    if flag(output, 'algorithmic_info/uspp') or flag(output, 'algorithmic_info/paw'):
        raise InputError(
            'the run has ultrasoft or PAW pseudopotentials, whose overlaps need the augmentation charges: '
            'use norm-conserving ones, or pw2wannier90.x'
        )
    if flag(output, 'basis_set/gamma_only'):
        raise InputError('the run is `gamma_only`, and stores half of the plane waves: give it a mesh of k-points')


def _operations(root: Element, cell: Array) -> SpaceGroup:
    """Return the symmetries of the crystal. The file goes on to list those of the bare lattice."""
    listed = root.findall('output/symmetries/symmetry')[: int(_text(find(root, 'output/symmetries/nsym')))]
    rotations = np.rint([_numbers(find(one, 'rotation')) for one in listed]).astype(int).reshape(-1, 3, 3)
    # pw.x subtracts its translation after the rotation.
    translations = -np.array([_numbers(find(one, 'fractional_translation')) for one in listed])
    reversals = np.array([find(one, 'info').get('time_reversal') == 'true' for one in listed], dtype=bool)
    if len(listed) == 0 or not np.array_equal(rotations[0], np.eye(3)) or translations[0].any() or reversals[0]:
        raise ValueError('its first operation is not the identity')

    spinors = flag(root, 'output/band_structure/noncolin')
    magnetic = spinors and flag(root, 'output/magnetization/do_magnetization')
    if reversals.any() and not spinors:
        raise InputError('the run has operations that exchange its two spins: leave out `use_spinflip`')
    group = SpaceGroup.spinless(rotations, translations, reversals)
    if not magnetic and not flag(root, 'input/symmetry_flags/noinv'):
        group = group.times_reversal()
    return group.on_spinors(cell) if spinors else group


def find(parent: Element, path: str) -> Element:
    """Return an element that must be there."""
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


def flag(parent: Element, path: str) -> bool:
    """Return whether an element is there, and true."""
    return parent.findtext(path, '').strip() == 'true'
