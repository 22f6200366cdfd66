"""The decisions of `BlochStatesWorkChain`, with no run."""

from dataclasses import replace

import pytest
from aiida.orm.utils.serialize import deserialize_unsafe, serialize

from aiida_opfm.core import InputError
from aiida_opfm.core.bands import BandSelection, MeshGap
from aiida_opfm.espresso.plan import Plan

PLAN = Plan(mesh=(6, 6, 6), unfold=True, model=True, refinements=1)


def shown(plan, direct, overlap, max_overlap=1.0, model_metals=False):
    """Return the plan after a run whose occupied bands have this direct gap, and reach so far into the empty ones."""
    selection = BandSelection(bands=range(8), spinors=True, direct_gap=direct, indirect_gap=-overlap, num_occupied=8)
    return plan.after_energies(selection, MeshGap(direct, overlap=overlap), max_overlap, model_metals)


def test_a_failed_step_is_tried_once_more_without_the_model():
    plan = PLAN.after_failure('too many bands')
    assert plan == replace(PLAN, model=False, failures={'NO_MODEL': 'too many bands'})
    assert not plan.is_empty and plan.after_failure('again') is None


def test_broken_symmetry_costs_only_the_unfolding_and_both_causes_are_kept():
    plan = PLAN.without_unfolding('no symmetry')
    assert (plan.unfold, plan.model) == (False, True)
    assert plan.after_failure('no memory').failures == {'NOT_UNFOLDED': 'no symmetry', 'NO_MODEL': 'no memory'}


@pytest.mark.parametrize(
    ('direct', 'overlap', 'model_metals', 'functions', 'model', 'metal'),
    [
        pytest.param(1.0, -0.5, False, True, True, False, id='insulator'),
        pytest.param(0.3, 0.2, False, True, True, False, id='semimetal'),
        pytest.param(0.0015, -0.0015, False, False, True, False, id='narrow-gap'),
        pytest.param(0.0, 0.0, False, False, False, False, id='touching'),
        pytest.param(0.0, 0.0, True, False, True, False, id='touching-with-model'),
        pytest.param(0.3, 3.0, False, False, False, True, id='metal'),
        pytest.param(0.3, 3.0, True, False, True, True, id='metal-with-model'),
    ],
)
def test_what_is_left_to_compute_for_each_kind_of_bands(direct, overlap, model_metals, functions, model, metal):
    plan = shown(PLAN, direct, overlap, model_metals=model_metals)
    assert (plan.not_isolated is None, plan.model, plan.metal is not None) == (functions, model, metal)
    assert plan.is_empty == (not functions and not model) and not plan.failures
    assert shown(replace(PLAN, model=False), direct, overlap, model_metals=model_metals).is_empty == (not functions)


def test_a_metal_whose_bands_are_isolated_keeps_its_functions_unless_their_overlap_is_limited():
    plan = shown(PLAN, 0.3, 3.0, max_overlap=float('inf'))
    assert '3.00 eV' in plan.metal and plan.not_isolated is None


def test_the_first_reason_stands_and_ends_the_run_when_the_model_fails_too():
    first = shown(PLAN, 0.3, 2.0, model_metals=True)
    later = shown(first, 0.3, 3.0, model_metals=True)
    assert later == first and '2.00 eV' in later.not_isolated
    assert later.after_failure('pw.x stopped').is_empty


def test_a_finer_mesh_uses_up_a_refinement_and_may_cost_the_model_or_be_refused(monkeypatch):
    monkeypatch.setattr('psutil.virtual_memory', lambda: type('Memory', (), {'total': 10**9}))
    assert PLAN.within_memory(80) == PLAN
    finer = PLAN.refined((10, 10, 10), 8)
    assert finer == replace(PLAN, mesh=(10, 10, 10), refinements=0)
    assert not finer.within_memory(80).model and '1000 k-points' in finer.within_memory(80).failures['NO_MODEL']
    assert not replace(finer, model=False).within_memory(80).failures
    with pytest.raises(InputError, match='memory'):
        PLAN.refined((10, 10, 10), 80)


def test_a_checkpoint_gives_the_same_plan_back():
    plan = shown(PLAN, 0.3, 3.0, model_metals=True).without_unfolding('no symmetry')
    assert deserialize_unsafe(serialize({'plan': plan})) == {'plan': plan}


@pytest.mark.parametrize(('direct', 'filling', 'wanted'), [(0.05, 8, True), (0.0, 8, False), (0.05, 7.5, False)])
def test_a_metal_gets_a_model_for_its_indices_if_the_mesh_shows_a_gap(direct, filling, wanted):
    selection = BandSelection(bands=range(8), spinors=True, indirect_gap=-3, num_occupied=8, filling=filling)
    plan = replace(PLAN, metal_indices=True).after_energies(selection, MeshGap(direct, overlap=3), 1.0, False)
    assert plan.metal and plan.whole_gap == plan.model == wanted
