"""When bands with the coupling added may stand for those of spinors."""

import numpy as np
import pytest

from aiida_opfm.core.gap.confirmation import confirm, is_plain_metal

GAPPED = np.array([[-5, -5, -0.6, -0.6, 0, 0, 0.3, 0.3, 2, 2]])
TOUCHING = np.array([[-5, -5, -0.6, -0.6, 0, 0, 0, 0, 2, 2]])


def moved(levels, **shifts):
    """Return the levels with some Kramers pairs shifted, which are named from the bottom."""
    pairs = [shifts.get(name, 0) for name in ('deep', 'near', 'valence', 'conduction', 'high')]
    return levels + np.repeat(pairs, 2)


def test_only_levels_near_the_gap_count():
    found = confirm(moved(GAPPED, deep=np.nan, near=0.02, high=0.5), GAPPED, 6, -0.3, False)
    assert found.error == pytest.approx(0.02) and found.doubt is None


@pytest.mark.parametrize(
    ('added', 'spinor', 'overlap', 'on_mesh', 'doubt'),
    [
        (moved(GAPPED, near=0.14), GAPPED, -0.3, False, 'a gap of 300 meV'),
        (moved(GAPPED, conduction=-0.28), moved(GAPPED, conduction=-0.28), 0, False, 'a gap of 20 meV'),
        (TOUCHING, TOUCHING, 0, True, None),
        (moved(TOUCHING, conduction=0.001), moved(TOUCHING, conduction=0.001), 0, False, 'a gap of 1 meV'),
        (TOUCHING, TOUCHING, 0, False, 'no symmetry'),
        (TOUCHING, moved(TOUCHING, conduction=0.005), 0, True, 'no symmetry'),
        (moved(TOUCHING, near=0.58), moved(TOUCHING, near=0.58), 0, True, 'from another level'),
        (GAPPED, GAPPED, 0.99, False, 'making it a metal'),
        (TOUCHING, TOUCHING, 1.1, False, None),
    ],
)
def test_spinors_are_needed_where_an_error_could_change_the_phase(added, spinor, overlap, on_mesh, doubt):
    found = confirm(added, spinor, 6, overlap, on_mesh).doubt
    assert found is None if doubt is None else doubt in found


def test_a_metal_is_plain_only_well_beyond_the_limit():
    assert [is_plain_metal(overlap) for overlap in (None, 1.05, 1.5)] == [False, False, True]


def test_the_narrow_gap_of_a_metal_needs_spinors_only_for_its_indices():
    narrow = moved(GAPPED, conduction=-0.28)
    assert confirm(narrow, narrow, 6, 3.0, False).doubt is None
    assert 'a gap of 20 meV' in confirm(narrow, narrow, 6, 3.0, False, metal_indices=True).doubt


def test_a_node_stands_if_symmetry_holds_it_against_the_error():
    beside = moved(TOUCHING, conduction=0.01)  # The node of the spinors lies elsewhere on the line.
    assert confirm(TOUCHING, beside, 6, 0.2, False, depth=0.07).doubt is None
    assert 'no symmetry' in confirm(TOUCHING, beside, 6, 0.2, False, depth=0.05).doubt
