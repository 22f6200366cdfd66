import pytest

from aiida_opfm.core import InputError
from aiida_opfm.formats.overrides import read_overrides


def test_overrides_take_fortran_spellings(tmp_path):
    (tmp_path / 'a').write_text('a:\n\tb: 1d-8\n\tc: 1e-8\n\td: .TRUE.\n\tNo: 3-10\n', 'utf-8-sig', newline='\r\n')
    assert read_overrides(tmp_path / 'a') == {'a': {'b': 1e-8, 'c': 1e-8, 'd': True, 'No': '3-10'}}


@pytest.mark.parametrize(
    'text', ['a: 1\nA: 2', 'a:1', 'a: [1', '- 1', 'a:\n    b:\n\tc: 1', 'a: !!python/object:os.system x']
)
def test_damaged_overrides_are_refused(tmp_path, text):
    (tmp_path / 'a.yaml').write_text(text)
    with pytest.raises(InputError, match=r'a\.yaml'):
        read_overrides(tmp_path / 'a.yaml')
