"""The files that pw.x leaves, in both of their forms, and damaged."""

import re
import shutil
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import FortranFile

from aiida_opfm.core import InputError
from aiida_opfm.formats.espresso.save import SaveFolder
from tests.support import debian_pseudo, needs
from tests.unfolding import CASES

CASE = CASES['GaAs']


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(CASE.irreducible, tmp_path / 'aiida.save')


def convert_to_hdf5(folder):
    """Write each file as `write_wfc` does in a build with HDF5, where a vector is one attribute of an array type."""

    def set_vector(target, name, vector):
        target.attrs.create(name, vector, dtype=np.dtype(('<f8', (3,))))

    for path in folder.glob('wfc*.dat'):
        with FortranFile(path) as source, h5py.File(path.with_suffix('.hdf5'), 'w') as file:
            index, kpoint, spin, _, scale = source.read_record('<i4', ('<f8', 3), '<i4', '<i4', '<f8')
            counts = dict(zip(('ngw', 'igwx', 'npol', 'nbnd'), source.read_ints('<i4'), strict=True))
            file.attrs.update(counts, ik=index[0], ispin=spin[0], scale_factor=scale[0])
            file.attrs['gamma_only'] = np.bytes_('.FALSE.')
            set_vector(file, 'xk', kpoint)
            reciprocal = source.read_reals('<f8').reshape(3, 3)
            file['MillerIndices'] = source.read_ints('<i4').reshape(-1, 3)
            for axis, vector in enumerate(reciprocal, 1):
                set_vector(file['MillerIndices'], f'bg{axis}', vector)
            file['evc'] = np.array([source.read_reals('<f8') for _ in range(counts['nbnd'])])
        path.unlink()


def test_hdf5_files_give_the_same(folder):
    convert_to_hdf5(folder)
    ours, expected = CASE.unfolded(folder, range(2, 8)), CASE.unfolded(bands=range(2, 8))
    np.testing.assert_allclose(ours.overlaps.matrices, expected.overlaps.matrices, atol=1e-13)
    np.testing.assert_allclose(ours.projections.matrices, expected.projections.matrices, atol=1e-13)


def test_hdf5_files_without_h5py_or_truncated(folder, monkeypatch):
    convert_to_hdf5(folder)
    path = folder / 'wfc3.hdf5'
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match=r'wfc3\.hdf5 .*truncated'):
        CASE.unfolded(folder)
    monkeypatch.setitem(sys.modules, 'h5py', None)
    with pytest.raises(InputError, match='install h5py'):
        CASE.unfolded(folder)


@pytest.mark.parametrize(
    ('name', 'damage', 'cause'),
    [
        ('wfc2.dat', None, 'is missing'),
        ('wfc2.dat', lambda data: b'', 'is truncated'),
        ('wfc2.dat', lambda data: data[:-1], 'is truncated'),  # In a band that is not selected.
        ('wfc2.dat', lambda data: data[:5000] + bytes(5000) + data[10000:], 'not normalised'),
        ('wfc2.dat', lambda data: data[:170] + b'\x7f' * 4 + data[174:], 'do not fill a sphere'),
        ('wfc2.dat', lambda data: data[::-1], 'not a wavefunction file'),
        ('wfc2.dat', lambda data: (CASE.irreducible / 'wfc3.dat').read_bytes(), 'from another run'),
        ('data-file-schema.xml', None, 'No such file'),
        ('data-file-schema.xml', lambda data: data[:9000], 'truncated'),
        ('data-file-schema.xml', lambda data: data.replace(b'nsym>', b'other>'), 'nsym'),
        ('As.upf', None, 'No such file'),
        ('As.upf', lambda data: data[: data.index(b'</PP_CHI.2')], 'PP_PSWFC is missing or truncated'),
    ],
)
def test_a_missing_or_damaged_file_is_named(folder, name, damage, cause):
    needs((folder / name).exists(), 'a pw.x without HDF5')
    if damage is None:
        (folder / name).unlink()
    else:
        (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(InputError, match=f'{name}.*{cause}'):
        CASE.unfolded(folder)


@pytest.mark.parametrize(
    ('pseudo', 'kpoints', 'system', 'cause'),
    [
        ('Si.pbe-nl-rrkjus_psl.1.0.0.UPF', (1, 1, 1), {}, 'ultrasoft or PAW'),
        ('Si.pz-vbc.UPF', 'gamma\n', {}, 'gamma_only'),
    ],
)
def test_runs_that_cannot_be_unfolded_are_refused(pseudo, kpoints, system, cause):
    case = replace(CASES['silicon'], pseudos={'Si': debian_pseudo(pseudo)})
    with pytest.raises(InputError, match=cause):
        SaveFolder(case.pw(kpoints, **system))


def test_an_element_without_orbitals_gets_hydrogenic_ones(folder):
    path = folder / 'As.upf'
    text = re.sub(r'<PP_CHI\.1 .*</PP_CHI\.3>', '', path.read_text(), flags=re.S)
    path.write_text(text.replace('number_of_wfc="3"', 'number_of_wfc="0"'))
    (own, plain), (shells, hydrogenic) = (SaveFolder(one).shells(('Ga', 'As')) for one in (CASE.irreducible, folder))
    assert (plain, hydrogenic) == (False, True)
    assert [np.array_equal(a.radial.values, b.radial.values) for a, b in zip(own, shells, strict=True)] == [
        True,
        True,
        False,
        False,
    ]
    projections = CASE.unfolded(folder).projections
    assert projections.labels == CASE.unfolded().projections.labels
    assert np.linalg.svdvals(projections.matrices).min() > 0.8
