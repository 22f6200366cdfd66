import pytest

from aiida_opfm.formats.espresso.upf import Pseudopotential, parse_upf
from tests.support import DEBIAN_PSEUDOS


@pytest.mark.parametrize(
    ('name', 'expected'),
    [
        ('Si.pz-vbc.UPF', (False, False, 4)),
        ('Si.rel-pbe-rrkj.UPF', (True, False, 4)),
        ('Pt.rel-pz-n-rrkjus.UPF', (True, True, 6)),
        ('Ge.pbe-kjpaw.UPF', (False, True, 4)),
    ],
)
def test_what_a_pseudopotential_offers(name, expected):
    assert parse_upf((DEBIAN_PSEUDOS / name).read_text()) == Pseudopotential(*expected)
