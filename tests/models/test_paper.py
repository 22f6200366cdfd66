"""Table I of arXiv:1607.04689, whose spreads are for a lattice constant of 1 bohr."""

import subprocess

import numpy as np
import pytest

from aiida_opfm.core import SearchSettings, guess_figures, wannierize
from aiida_opfm.core.numerics.lbfgs import minimize
from aiida_opfm.core.opfm.lagrangian import Lagrangian
from aiida_opfm.core.opfm.refine import lowdin_spread
from aiida_opfm.core.opfm.trial import TrialSpace, retract
from aiida_opfm.core.wannier.links import Links
from aiida_opfm.models import kane_mele, qhz
from tests.support import ROOT

SCALE = 0.529177**2
KEYS = ('mean_overlap_deviation', 'min_singular_value', 'omega_0', 'omega_final')


def row(model, mesh, orbitals, lagrange, starts=None):
    settings = SearchSettings(orbitals=orbitals, lagrange=lagrange, plain=True, starts=starts)
    return scaled(wannierize(*model.solve([mesh]), settings).summary)


def scaled(summary):
    return [summary[key] * (SCALE if 'omega' in key else 1) for key in KEYS]


def to_digits(*texts):
    return [pytest.approx(float(text), abs=0.65 * 10 ** -len(text.partition('.')[2])) for text in texts]


def test_the_guess_of_earlier_work():
    overlaps, projections = kane_mele().solve([15])
    trial = projections.matrices @ np.array([[1, 1, 0, 0], [0, 0, 1, -1]]).T / 2**0.5
    assert scaled(guess_figures(overlaps, trial)) == to_digits('0.148', '0.107', '0.212', '0.189')


def test_kane_mele_rows():
    assert row(kane_mele(), 15, 'shells:0', 0.03) == to_digits('0.059', '0.032', '0.333', '0.319')
    assert row(kane_mele(), 15, 'shells:2', 0.03) == to_digits('0.006', '0.72', '0.210', '0.189')


def test_the_first_neighbour_row_is_at_a_lower_lagrangian_than_the_papers():
    """The paper's Ω⁰ is that of a W in the same flat valley, a little above its floor."""
    overlaps, projections = kane_mele().solve([15])
    outcome = wannierize(overlaps, projections, SearchSettings(orbitals='shells:1', lagrange=1, plain=True))
    assert outcome.summary['num_agreed'] > 10
    assert scaled(outcome.summary) == pytest.approx([0.017, 0.40, 0.244, 0.189], rel=0.05)

    space = TrialSpace(overlaps.mesh, projections, outcome.search.best.orbitals)
    lagrangian, links = Lagrangian(overlaps, space), Links(overlaps.mesh, overlaps.matrices, complex)

    def held_at_the_papers_spread(weights):
        (value, gradient), (omega, slope) = lagrangian(weights, 1), lowdin_spread(links, space, weights)
        excess = omega - 0.244 / SCALE
        return value + 1e3 * excess**2, gradient + 2e3 * excess * slope

    held = minimize(
        held_at_the_papers_spread, outcome.search.best.weights, retract, tolerance=1e-10, max_iterations=500
    )
    found = scaled(guess_figures(overlaps, space.project(held.point)))
    assert found[2:] == to_digits('0.244', '0.189')
    assert 1 < lagrangian(held.point, 1)[0] / outcome.summary['lagrangian'] < 1.001


@pytest.mark.parametrize(
    ('orbitals', 'expected'),
    [
        ('cells:0,1', ('0.0184', '0.0472', '0.142', '0.135')),
        pytest.param('cells:0,1,2,3', ('0.0133', '0.1022', '0.142', '0.135'), marks=pytest.mark.slow),
        pytest.param('cells:0,1,-1,2,-2,3,-3', ('0.0042', '0.552', '0.164', '0.135'), marks=pytest.mark.slow),
    ],
)
def test_3d_rows(orbitals, expected):
    assert row(qhz(), 20, orbitals, 1) == to_digits(*expected)


def test_the_home_cell_is_singular_only_in_the_topological_phase():
    assert row(qhz(), 20, 'cells:0', 1, starts=2)[:2] == to_digits('0.024', '0.000000')
    assert row(qhz(-4), 20, 'cells:0', 1, starts=2)[1:2] == to_digits('0.92')


@pytest.mark.slow
def test_the_example_rebuilds_the_table_and_figures(profile, tmp_path):
    script = ROOT / 'examples' / 'paper.py'
    subprocess.run(['verdi', 'run', script, '--', '--out', tmp_path], check=True)
    assert '| 0.0184 | 0.0472 | 0.142 | 0.135 |' in (tmp_path / 'table.md').read_text()
    assert len(list(tmp_path.glob('*.png'))) == 5
