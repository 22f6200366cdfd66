"""Files that were once read as another crystal, or refused although they are valid."""

import csv

import numpy as np
import pytest
from ase.formula import Formula

from aiida_opfm.core.symmetry.crystals import primitive, space_group
from aiida_opfm.core.symmetry.idealization import symmetrized
from aiida_opfm.formats.structures.reader import read_structure
from tests.structures import FILES, crystal_of

ROWS = list(csv.DictReader((FILES / 'expected.csv').read_text().splitlines()))


def test_every_file_has_its_row():
    assert {path.name for path in FILES.iterdir()} == {'expected.csv', 'magnetic.mcif', *(row['file'] for row in ROWS)}


@pytest.mark.parametrize('row', ROWS, ids=lambda row: row['file'])
def test_formula_space_group_and_volume(row):
    crystal = crystal_of(read_structure(FILES / row['file']))
    crystal = symmetrized(crystal) or crystal
    crystal = primitive(crystal) or crystal
    assert sorted(crystal.symbols) == sorted(Formula(row['primitive_formula']))
    assert space_group(crystal) == int(row['space_group'])
    volume = abs(np.linalg.det(crystal.cell)) / len(crystal.symbols)
    assert volume == pytest.approx(float(row['volume_per_atom']), abs=0.006)
