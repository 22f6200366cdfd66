import bz2
import contextlib
import gzip
import lzma
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_opfm.core import InputError, wannierize
from aiida_opfm.core.wannier.spread import invariant_spread
from aiida_opfm.formats import read_seed
from aiida_opfm.formats.wannier90.amn import read_eig
from aiida_opfm.formats.wannier90.real_space import (
    read_centres,
    read_hr,
    write_centres,
    write_hr,
    write_u_matrix,
    write_wsvec,
)
from aiida_opfm.formats.wannier90.seed import write_matrices
from aiida_opfm.formats.wannier90.win import format_win
from aiida_opfm.formats.wannier90.wout import parse_u_matrix
from aiida_opfm.models import kane_mele, qhz
from tests.support import in_random_gauge

SUFFIXES = ('.win', '.mmn', '.amn', '.eig')


def write(folder, overlaps, projections):
    keywords = {'num_wann': overlaps.num_bands, 'mp_grid': overlaps.mesh.shape, 'spinors': True}
    Path(folder, 'a.win').write_text(format_win(keywords, overlaps.crystal, overlaps.mesh.kpoints))
    write_matrices(Path(folder, 'a'), overlaps, projections.matrices)
    return Path(folder, 'a')


@pytest.fixture
def seed(tmp_path):
    return write(tmp_path, *kane_mele().solve([6]))


def edit(seed, suffix, change):
    path = seed.with_suffix(suffix)
    path.write_text('\n'.join(change(path.read_text().splitlines())) + '\n')


@given(st.integers(0, 1000), st.tuples(*[st.integers(2, 4)] * 3))
def test_matrices_survive_writing_shuffling_and_reading(number, shape):
    overlaps, projections = in_random_gauge(*qhz(-5).solve(shape), number)

    def shuffle(lines):
        return lines[:2] + np.random.default_rng(number).permutation(np.reshape(lines[2:], (-1, 5))).ravel().tolist()

    with tempfile.TemporaryDirectory() as folder:
        seed = write(folder, overlaps, projections)
        edit(seed, '.mmn', shuffle)
        read, read_projections = read_seed(seed)
    order = [read.mesh.steps.tolist().index(step) for step in overlaps.mesh.steps.tolist()]
    assert read.matrices[:, order] == pytest.approx(overlaps.matrices, abs=1e-11)
    assert read.energies == pytest.approx(overlaps.energies)
    assert read_projections.matrices == pytest.approx(projections.matrices, abs=1e-11)


@settings(max_examples=5)
@given(st.floats(0.4, 1), st.integers(4, 7))
def test_the_final_functions_survive_writing_and_reading(coupling, size):
    overlaps, projections = kane_mele(coupling).solve([size])
    functions, kpoints = wannierize(overlaps, projections).functions, np.random.default_rng(0).random((4, 3))
    with tempfile.TemporaryDirectory() as folder:
        hr, wsvec, xyz, u = (Path(folder, name) for name in 'abcd')
        write_hr(hr, overlaps.mesh, functions.hamiltonian)
        write_wsvec(wsvec, overlaps.mesh, functions.hamiltonian.cells, functions.spread.centres)
        write_centres(xyz, overlaps.crystal, functions.spread.centres)
        write_u_matrix(u, overlaps.mesh, functions.gauge)
        assert read_hr(hr).energies(overlaps.mesh.kpoints) == pytest.approx(overlaps.energies, abs=1e-8)
        assert read_hr(hr, wsvec).at(kpoints) == pytest.approx(functions.interpolator().at(kpoints), abs=1e-8)
        assert read_centres(xyz) == pytest.approx(functions.spread.centres, abs=1e-7)
        assert parse_u_matrix(u.read_text(), size**2, 2) == pytest.approx(functions.gauge, abs=1e-9)


@settings(max_examples=150)
@given(
    st.sampled_from(SUFFIXES),
    st.floats(0, 1),
    st.integers(0, 300),
    st.binary(max_size=4) | st.sampled_from([b'NaN', b'****', b'\n', b'9999999999', b'-', b' 0 ', b'e99']),
)
def test_damaged_files_raise_only_our_own_error(suffix, place, length, garbage):
    with tempfile.TemporaryDirectory() as folder:
        seed = write(folder, *kane_mele().solve([3]))
        data = seed.with_suffix(suffix).read_bytes()
        start = int(place**2 * len(data))
        seed.with_suffix(suffix).write_bytes(data[:start] + garbage + data[start + length // 30 ** (length % 2) :])
        with contextlib.suppress(InputError):
            overlaps, projections = read_seed(seed)
            assert np.isfinite(overlaps.matrices).all() and np.isfinite(projections.centres).all()


@pytest.mark.parametrize(('extension', 'module'), [('.gz', gzip), ('.bz2', bz2), ('.xz', lzma)])
def test_compressed_files_with_windows_line_ends(seed, extension, module):
    expected = invariant_spread(read_seed(seed)[0])
    for path in list(seed.parent.iterdir()):
        data = b'\xef\xbb\xbf' + path.read_bytes().replace(b'\n', b'\r\n')
        Path(f'{path}{extension}').write_bytes(module.compress(data))
        path.unlink()
    assert invariant_spread(read_seed(seed)[0]) == expected


def test_sites_are_measured_where_no_file_states_them(seed):
    assert read_seed(seed)[1].centres == pytest.approx(kane_mele().centres)


@pytest.mark.parametrize(
    ('suffix', 'change', 'cause'),
    [
        ('.mmn', lambda lines: lines[:-3], 'truncated'),
        ('.amn', lambda lines: lines[:-3], 'truncated'),
        ('.eig', lambda lines: lines + lines, 'same run'),
        ('.mmn', lambda lines: [*lines[:4], 'NaN NaN', *lines[5:]], 'line 5.*overflowed'),
        ('.amn', lambda lines: [*lines[:4], '1 2 1 ******** 0.1', *lines[5:]], 'line 5.*overflowed'),
        ('.mmn', lambda lines: [lines[0], '2000000 36 6', *lines[2:]], 'supported range'),
        ('.amn', lambda lines: [lines[0], '2 49 4', *lines[2:]], 'one run'),
        ('.win', lambda lines: ['num_wann = 1', 'num_bands = 2', *lines[1:]], 'does not disentangle.*--bands'),
    ],
)
def test_failures_name_their_cause(seed, suffix, change, cause):
    edit(seed, suffix, change)
    with pytest.raises(InputError, match=cause):
        read_seed(seed)


def test_projections_of_other_wavefunctions_are_refused(tmp_path):
    overlaps, projections = kane_mele().solve([12])
    with pytest.raises(InputError, match='same wavefunctions'):
        read_seed(write(tmp_path, overlaps, in_random_gauge(overlaps, projections, 0)[1]))


def test_indices_that_fill_their_five_columns(tmp_path):
    rows = (f'{band:5d}{point:5d}{point / 7:18.12f}\n' for point in range(1, 10_002) for band in (1, 2))
    (tmp_path / 'a.eig').write_text(''.join(rows))
    assert read_eig(tmp_path / 'a.eig', 10_001, 2)[:, 1] == pytest.approx(np.arange(1, 10_002) / 7)
