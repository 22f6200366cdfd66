"""The quick reader of fixed columns gives what the general one gives, whatever is done to a file."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_opfm.core import InputError
from aiida_opfm.formats.wannier90 import columns

LAYOUT = {'labels': 2, 'lines': 40, 'fields': 3}
VALUES = np.random.default_rng(0).normal(scale=8, size=(3, 40, 2))
TEXT = 'comment\n3 40 2\n' + ''.join(
    f'{number} -1\n' + ''.join(f'{line:4d}{x:18.12f}{y:14.7f}\n' for line, (x, y) in enumerate(record))
    for number, record in enumerate(VALUES)
)


def outcome(path):
    try:
        return np.array(list(columns.read_records(path, 3, 3, **LAYOUT))).tolist()
    except InputError as error:
        return str(error)


def test_a_regular_file_needs_no_other_reader(tmp_path):
    (tmp_path / 'a').write_text(TEXT)
    with mock.patch.object(columns, 'open_numbers', None):
        assert np.ravel(outcome(tmp_path / 'a')).tolist() == [float(word) for word in TEXT.split()[4:]]


@settings(max_examples=150)
@given(st.integers(0, len(TEXT)), st.integers(0, 2), st.text(' -+.07e*\t\r\n', max_size=2))
def test_both_readers_agree_on_an_edited_file(start, length, inserted):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, 'a')
        path.write_bytes((TEXT[:start] + inserted + TEXT[start + length :]).encode())
        quick = outcome(path)
        with mock.patch.object(columns, '_MIN_LINES', 41):
            assert quick == outcome(path)
