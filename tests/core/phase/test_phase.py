from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import SearchSettings, wannierize, wannierize_model
from aiida_opfm.core.bands import MeshGap
from aiida_opfm.core.gap.search import find_gap
from aiida_opfm.core.gap.settling import ComputedGap
from aiida_opfm.core.phase.evidence import judge_phase
from aiida_opfm.core.phase.from_mesh import examine_mesh
from aiida_opfm.core.phase.from_model import CrossChecks, examine_model
from aiida_opfm.core.topology.indices import Topology
from aiida_opfm.models import haldane, kane_mele, qhz
from tests.semimetals import ONE, X, Y, Z, dirac, from_function, weyl
from tests.support import with_onsite


def verdict(model, **evidence):
    return judge_phase(examine_model(model, checks=CrossChecks(**evidence), theta=False)).figures()


def computed(model, gap, settled=True):
    """What DFT might have found in the model's narrowest valley."""
    start = find_gap(model).valleys[0].kpoints[0].tolist()
    return [ComputedGap(start, [0.1, 0.2, 0.0], gap, settled)]


@pytest.mark.parametrize(
    ('model', 'phase', 'z2'),
    [
        (kane_mele(), 'qsh', [1]),
        (kane_mele(0.2), 'trivial', [0]),
        (haldane(), 'chern', None),
        (haldane(m=1), 'trivial', None),
        (qhz(), 'strong', [1, 0, 0, 0]),
        (qhz(0.3), 'weak', [0, 1, 1, 1]),
        (qhz(-4), 'trivial', [0, 0, 0, 0]),
        (dirac(1e-3), 'strong', [1, 0, 0, 0]),
        (dirac(), 'gapless', None),
        (weyl(), 'gapless', None),
    ],
)
def test_each_model_has_its_word(model, phase, z2):
    result = verdict(model)
    assert (result['phase'], result['z2'], result['gap_from']) == (phase, z2, 'model')
    assert (result['nodes'] is not None) == (phase == 'gapless')


def test_two_copies_of_a_strong_insulator_are_crystalline():
    def hamiltonian(*phases):
        one = qhz().hamiltonian.at(np.array([phases]) / (2 * np.pi))[0]
        return np.kron(ONE, one) + 0.3 * np.kron(X, np.eye(4)) + 0.2 * np.kron(Z, np.kron(Z, ONE))

    result = verdict(from_function(hamiltonian, 4, reach=1, spins=np.tile([1, -1], 4)))
    assert (result['phase'], result['z2'], result['z4']) == ('crystalline', [0, 0, 0, 0], 2)


def test_a_strong_insulator_in_a_weak_field_keeps_its_parities_and_is_crystalline():
    result = verdict(with_onsite(qhz(), 0.3 * np.kron(ONE, Z)))
    assert (result['phase'], result['z2'], result['chern']) == ('crystalline', None, [0, 0, 0])


def test_metals():
    half = verdict(replace(kane_mele(), occupied=1))
    assert (half['phase'], half['z2']) == ('metal', None) and 'half of a Kramers pair' in half['phase_reason']
    tilted = verdict(weyl(tilt=1.5))
    assert (tilted['phase'], len(tilted['nodes'])) == ('metal', 2)


def test_a_large_overlap_with_a_direct_gap_makes_a_crystal_a_metal_and_is_named_for_a_given_model():
    wide = from_function(lambda x, y, z: 0.1 * Z + np.cos(x) * ONE, 1)
    for evidence, phase in (({'largest_error': 0.001}, 'metal'), ({}, 'trivial')):
        result = verdict(wide, **evidence)
        assert result['phase'] == phase and '1.80 eV' in result['phase_reason']


@pytest.mark.parametrize(('tilt', 'phase', 'z2'), [(1.0, 'metal', None), (0.3, 'qsh', [1])])
def test_only_a_metal_goes_without_indices_if_those_of_metals_are_not_wanted(tilt, phase, z2):
    def hamiltonian(x, y, z):
        mass = 1 - np.cos(x) - np.cos(y)
        block = 0.1 * (np.sin(x) * X + mass * Z) + tilt * np.cos(x) * ONE
        return np.kron(block, ONE) + 0.1 * np.sin(y) * np.kron(Y, Z)

    model = from_function(hamiltonian, 2, pbc=(True, True, False), spins=np.array([1, -1, 1, -1]))
    checks = CrossChecks(0.001)
    result = judge_phase(examine_model(model, checks=checks, theta=False, metal_indices=False)).figures()
    assert (result['phase'], result['z2']) == (phase, z2)


def test_a_line_is_named():
    def hamiltonian(x, y, z):
        return (2.4 - np.cos(x) - np.cos(y) - np.cos(z)) * Z + np.sin(z) * Y

    result = verdict(from_function(hamiltonian, 1))
    assert (result['phase'], result['phase_reason'], result['nodes']) == ('gapless', 'the bands touch along a line', [])


def test_a_chain_has_a_gap_but_no_phase():
    chain = from_function(lambda x, y, z: (0.7 + np.cos(x)) * X + np.sin(x) * Y, 1, pbc=(True, False, False))
    result = verdict(chain)
    assert (result['phase'], result['gap_kpoint']) == (None, [0.5, 0, 0])
    assert result['minimum_gap'] == pytest.approx(0.6)


def test_a_mesh_that_contradicts_the_model_leaves_it_undecided():
    mesh = Topology(mesh=[6, 6, 1], direct_gap=1.0, chern=[0], z2=[0])
    result = verdict(kane_mele(), topology=mesh)
    assert (result['phase'], result['z2']) == ('undecided', None)
    assert '[1] from the model, and [0] from the overlaps' in result['phase_reason']
    assert verdict(kane_mele(), topology=replace(mesh, z2=[1]))['phase'] == 'qsh'


@pytest.mark.parametrize(
    ('gap', 'settled', 'phase', 'words'),
    [
        (None, None, 'undecided', 'has not settled'),
        (0.012, False, 'undecided', 'has not settled'),
        (0.012, True, 'qsh', None),
        (0.002, True, 'undecided', 'inverted in only one'),
        (1e-5, True, 'gapless', 'the computed bands touch'),
    ],
)
def test_a_gap_within_the_error_of_the_model_needs_dft(gap, settled, phase, words):
    model = kane_mele(0.2, 0, 3 * 3**0.5 * 0.2 - 0.005)  # Its gap is 10 meV.
    result = verdict(model, largest_error=0.01, computed=[] if gap is None else computed(model, gap, settled))
    assert result['phase'] == phase and (words is None or words in result['phase_reason'])
    if settled:
        assert (result['minimum_gap'], result['gap_kpoint'], result['gap_from']) == (gap, [0.1, 0.2, 0], 'dft')
    else:
        assert (result['minimum_gap'], result['gap_from']) == (pytest.approx(0.01), 'model')


@pytest.mark.parametrize(('gap', 'phase'), [(None, 'undecided'), (0.004, 'undecided'), (2e-5, 'gapless')])
def test_the_nodes_of_a_crystals_model_need_dft(gap, phase):
    model = haldane(m=0, t2=0)
    result = verdict(model, largest_error=0.01, computed=[] if gap is None else computed(model, gap))
    assert (result['phase'], bool(result['nodes'])) == (phase, phase == 'gapless')


def test_a_node_that_dft_confirms_is_listed_although_noise_has_opened_it_in_the_model():
    model = haldane(m=3e-4, t2=0)
    result = verdict(model, largest_error=0.01, computed=computed(model, 2e-5))
    assert (result['phase'], result['gap_from'], len(result['nodes'])) == ('gapless', 'dft', 2)


def test_a_fit_that_misses_time_reversal_makes_no_weyl_nodes_of_a_dirac_point():
    model = replace(with_onsite(dirac(), 0.002 * np.kron(ONE, Z)), time_reversal=True)
    nodes = verdict(model, largest_error=0.02, computed=computed(model, 2e-5))['nodes']
    assert [node['chirality'] for node in nodes] == [0, 0]


@pytest.mark.parametrize(
    ('gap', 'changes', 'phase'),
    [
        (MeshGap(0.3), {}, 'strong'),
        (MeshGap(0.3, overlap=0.5), {'z2': [0, 0, 0, 1]}, 'weak'),
        (MeshGap(0.3, overlap=1.5), {}, 'metal'),
        (MeshGap(0.0, overlap=1.5), {}, 'metal'),
        (MeshGap(0.0, overlap=0.5), {}, 'gapless'),
        (MeshGap(0.0015), {}, 'undecided'),
        (MeshGap(0.3), {'too_coarse': True, 'reason': 'use a finer mesh'}, 'undecided'),
    ],
)
def test_a_mesh_gives_a_word_and_says_that_it_is_the_meshs(gap, changes, phase):
    topology = replace(Topology(mesh=[6, 6, 6], direct_gap=0.3, chern=[0, 0, 0], z2=[1, 0, 0, 0]), **changes)
    result = judge_phase(examine_mesh(gap, topology)).figures()
    assert (result['phase'], result['gap_from']) == (phase, 'mesh') and result['phase_reason']
    assert result['z2'] is None or phase not in ('gapless', 'undecided')


def test_the_mesh_takes_a_dirac_semimetal_for_an_insulator_and_the_model_does_not():
    on_mesh = wannierize(*dirac().solve([4]), SearchSettings(starts=1)).summary
    assert on_mesh['direct_gap'] > 0.5 and on_mesh['gap_from'] == 'mesh'
    summary = wannierize_model(dirac(), [4]).summary
    assert (summary['status'], summary['phase'], summary['z2']) == ('not_isolated', 'gapless', None)
    assert summary['direct_gap'] > 0.01 > 1e-6 > summary['minimum_gap']
