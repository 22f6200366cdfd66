import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.formats.espresso.upf import Pseudopotential, parse_radials, parse_upf, parse_valence
from tests.support import debian_pseudo


@pytest.mark.parametrize(
    ('name', 'expected'),
    [
        ('Si.pz-vbc.UPF', (False, False, 4, 'sla pz nogx nogc', (1,))),
        ('Si.rel-pbe-rrkj.UPF', (True, False, 4, 'sla pw pbx pbc pbe', (1,))),
        ('Pt.rel-pz-n-rrkjus.UPF', (True, True, 6, 'sla pz nogx nogc', (2,))),
        ('Ge.pbe-kjpaw.UPF', (False, True, 4, 'sla pw pbx pbc', (1,))),
    ],
)
def test_what_a_pseudopotential_offers(name, expected):
    assert parse_upf(debian_pseudo(name).read_text()) == Pseudopotential(*expected, paw='paw' in name)


@pytest.mark.parametrize(
    ('name', 'momenta', 'valence'),
    [
        ('C.UPF', [0, 1, 2], 4),
        ('Si.rel-pbe-rrkj.UPF', [0, 1], 4),
        ('Fe.pbe-mt_fhi.UPF', [0, 1, 2, 3], 8),
        ('pb_s.UPF', [2, 1, 0], 14),
    ],
)
def test_the_radial_functions_are_one_for_each_shell(name, momenta, valence):
    text = debian_pseudo(name).read_text()
    radials = parse_radials(text)
    assert ([radial.momentum for radial in radials], parse_valence(text)) == (momenta, valence)
    assert np.trapezoid(radials[0].values ** 2, radials[0].radii / 0.529177) == pytest.approx(1, abs=5e-3)


def test_both_values_of_j_are_averaged_in_version_1():
    text = (debian_pseudo('Si.rel-pbe-rrkj.UPF')).read_text()
    assert parse_radials(text)[1].values[0] == pytest.approx((1.32508292500e-9 + 2 * 1.30664920902e-9) / 3, abs=1e-18)


def test_an_orbital_with_a_negative_occupation_is_left_out():
    text = (debian_pseudo('C.UPF')).read_text().replace('3d  2  0.00', '3d  2 -1.00')
    assert [radial.momentum for radial in parse_radials(text)] == [0, 1]


def test_a_table_that_lacks_a_number_is_refused():
    text = (debian_pseudo('C.UPF')).read_text().replace('7.72899582089E-04', '')
    with pytest.raises(InputError, match='does not hold 3 orbitals'):
        parse_radials(text)
