"""`setup` on a profile that an earlier release has made."""

import pytest
from aiida import orm
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily

from aiida_opfm.core import InputError
from aiida_opfm.installation import profile as installation
from aiida_opfm.installation import pseudos, set_up
from tests.support import ROOT

RELEASED = ('Al', 'Bi', 'Sb', 'Se', 'Si', 'Te')


@pytest.fixture
def old_family(profile, monkeypatch, request):
    """The six elements of the first release, with cutoffs that their user has changed, under a label of its own."""
    label, present = f'old {request.node.name}', orm.load_group('opfm-demo')
    for module in (installation, pseudos):
        monkeypatch.setattr(module, 'DEMO_FAMILY', label)
    family = CutoffsPseudoPotentialFamily(label=label).store()
    family.add_nodes([present.get_pseudo(element) for element in RELEASED])
    for stringency, unit, cutoff in (('normal', 'Ry', 33.0), ('own', 'eV', 500.0)):
        cutoffs = {element: {'cutoff_wfc': cutoff, 'cutoff_rho': 5 * cutoff} for element in RELEASED}
        family.set_cutoffs(cutoffs, stringency, unit)
    family.set_default_stringency('own')
    yield family
    orm.Group.collection.delete(family.pk)


def test_a_new_profile_has_every_element(profile):
    family = orm.load_group('opfm-demo')
    inputs = {path.stem for path in (ROOT / 'aiida_opfm' / 'installation' / 'ld1').iterdir()}
    assert set(family.elements) == inputs and len(inputs) == 18
    assert family.get_recommended_cutoffs(elements=('Ga', 'As'), unit='Ry') == (22, 88)


def test_new_elements_and_codes_are_added_and_the_old_stay(old_family):
    nodes = {element: old_family.get_pseudo(element).uuid for element in RELEASED}
    cutoffs = {name: old_family.get_cutoffs(name) for name in ('normal', 'own')}
    code = orm.load_code('unfold@localhost')
    code.label, code.is_hidden = 'retired', True

    report = set_up()
    assert [item.split(' (')[0] for item in report['created']] == [
        'code unfold@localhost',
        f'As, Br, Ga, Ge, I, In, Mn, P, Pb, S, Sn, Tl in the pseudopotential family {old_family.label}',
    ]
    family = orm.load_group(old_family.pk)
    assert len(family.elements) == 18 and family.get_default_stringency() == 'own'
    assert {element: family.get_pseudo(element).uuid for element in RELEASED} == nodes
    for name, old in cutoffs.items():
        assert {element: family.get_cutoffs(name)[element] for element in RELEASED} == old
        assert family.get_recommended_cutoffs(elements='S', stringency=name, unit='Ry') == pytest.approx((28, 112))
    assert set_up()['created'] == []


def test_a_failure_of_ld1_leaves_the_family_as_it_was(old_family):
    with pytest.raises(InputError, match='did not make the pseudopotential of As'):
        pseudos.extend_demo_family('false', ['As', 'Ga'])
    assert sorted(orm.load_group(old_family.pk).elements) == list(RELEASED)
