"""Helpers for the tests of structures: comparing crystals, writing CIFs, and asking pw.x what it reads."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from ase.geometry import cell_to_cellpar
from ase.units import Bohr

from aiida_opfm.core.lattice.crystal import Crystal
from aiida_opfm.formats.structures.reader import read_structure
from tests.support import ROOT, debian_pseudo

FILES = ROOT / 'tests' / 'data' / 'structures'
#: These spare Open MPI its search for a network, which takes longer than a dry run.
_ONE_PROCESS = {'OMPI_MCA_ess_singleton_isolated': '1', 'OMPI_MCA_pml': 'ob1', 'OMPI_MCA_btl': 'self'}


def crystal_of(atoms):
    return Crystal(atoms.cell.array, tuple(atoms.get_chemical_symbols()), atoms.positions, tuple(atoms.pbc))


def read_crystal(text):
    """Return the crystal in a file with this text."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, 'file.txt').write_text(text, encoding='utf-8')
        return crystal_of(read_structure(Path(folder, 'file.txt')))


def assert_same(found, expected, tolerance=1e-5):
    """Check the metric, and that each atom has a partner of its element: in any order, and in any periodic image."""
    assert cell_to_cellpar(found.cell) == pytest.approx(cell_to_cellpar(expected.cell), abs=10 * tolerance)
    assert sorted(found.symbols) == sorted(expected.symbols)
    offsets = found.fractional[:, None] - expected.fractional
    distances = np.linalg.norm((offsets - np.rint(offsets)) @ expected.cell, axis=-1)
    assert distances.min(axis=0).max() < tolerance
    assert tuple(found.symbols[atom] for atom in distances.argmin(axis=0)) == expected.symbols


def cif(parameters, header, sites, columns=('label', 'fract_x', 'fract_y', 'fract_z')):
    """Return a CIF with these lengths and angles, further items, and rows of sites."""
    names = ('length_a', 'length_b', 'length_c', 'angle_alpha', 'angle_beta', 'angle_gamma')
    cell = [f'_cell_{name} {value}' for name, value in zip(names, parameters, strict=True)]
    return '\n'.join(['data_x', *cell, header, 'loop_', *(f'_atom_site_{name}' for name in columns), *sites, ''])


def pw_input(system, positions, cell='', unit='crystal'):
    """Return a cheap input of pw.x, whose atoms are Si and C."""
    return (
        "&control\n verbosity = 'high'\n/\n"
        f'&system\n {system}\n nat = {len(positions)}, ntyp = 2, ecutwfc = 1\n'
        " occupations = 'smearing', degauss = 0.1\n/\n"
        '&electrons\n/\nATOMIC_SPECIES\nSi 28 Si.pz-vbc.UPF\nC 12 C.pz-rrkjus.UPF\n'
        + '\n'.join([f'ATOMIC_POSITIONS {unit}', *positions, cell, 'K_POINTS gamma\n'])
    )


def dry_run(text):
    """Return what pw.x prints before it computes anything. It stops there because its EXIT file exists."""
    environment = os.environ | _ONE_PROCESS | {'ESPRESSO_PSEUDO': str(debian_pseudo())}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, 'pw.in').write_text(text)
        Path(folder, 'pwscf.EXIT').touch()
        output = subprocess.run(['pw.x', '-in', 'pw.in'], cwd=folder, env=environment, capture_output=True, text=True)
    return output.stdout


def operations_of_pw(crystal):
    """Return how many operations pw.x finds in a crystal of Si and C."""
    triple = '{:.12f} {:.12f} {:.12f}'.format
    rows = [f'{name} {triple(*place)}' for name, place in zip(crystal.symbols, crystal.fractional, strict=True)]
    cell = '\n'.join(['CELL_PARAMETERS angstrom', *(triple(*vector) for vector in crystal.cell)])
    return int(re.search(r'(\d+) Sym\. Ops\.', dry_run(pw_input('ibrav = 0', rows, cell)))[1])


def printed_crystal(output):
    """Return the crystal that pw.x has printed."""
    assert 'tau(' in output, output[-1000:]
    alat = float(re.search(r'celldm\(1\)=\s*(\S+)', output)[1]) * Bohr
    cell = [re.findall(r'-?\d+\.\d+', row) for row in re.findall(r' a\(\d\) = \((.*)\)', output)]
    rows = re.findall(r'(\S+)\s+tau\(\s*\d+\) = \((.*)\)', output.partition('Crystallographic axes')[0])
    positions = [re.findall(r'-?\d+\.\d+', row) for _, row in rows]
    return Crystal(alat * np.array(cell, float), tuple(name for name, _ in rows), alat * np.array(positions, float))
