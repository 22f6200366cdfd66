"""The pictures, judged by the data that they draw."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from aiida_opfm.analysis import plots
from aiida_opfm.core import SearchSettings, wannierize
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.models import kane_mele, qhz
from tests.support import with_onsite


@pytest.fixture(scope='module')
def solved():
    overlaps, projections = kane_mele().solve([12])
    return overlaps, projections, wannierize(overlaps, projections, SearchSettings(starts=2))


def states_at(figure, corner):
    """Return the energies, colours and widths of the bands that leave a corner of the path."""
    axes = figure.axes[0]
    names = [label.get_text() for label in axes.get_xticklabels()]
    [lines] = axes.collections
    starts = np.array(lines.get_segments())[:, 0]
    here = abs(starts[:, 0] - axes.get_xticks()[names.index(corner)]) < 1e-9
    return starts[here, 1], lines.get_colors()[here, :3], np.array(lines.get_linewidths())[here]


def test_the_bands_of_a_model_show_its_inversion_and_its_spins():
    """At Γ the mass is m + 3 and at R it is m - 3, so the even orbital goes from the top to the bottom."""
    figure = plots.plot_model_bands(with_onsite(qhz(), 0.1 * np.kron(np.eye(2), np.diag([1, -1]))))
    legend = figure.legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ['even', 'odd', 'spin ↑', 'spin ↓']
    even, odd = (line.get_color() for line in legend.get_lines()[:2])
    energies, colours, widths = states_at(figure, 'Γ')
    assert energies == pytest.approx([-1.1, -0.9, 0.9, 1.1])
    assert colours == pytest.approx(np.array([odd, odd, even, even]), abs=1e-3)
    assert widths == pytest.approx([0.6, 3.4, 0.6, 3.4])  # The field raises spin up, which is drawn thick.
    energies, colours, _ = states_at(figure, 'R')
    assert energies == pytest.approx([-5.1, -4.9, 4.9, 5.1])
    assert colours == pytest.approx(np.array([even, even, odd, odd]), abs=1e-3)


@pytest.mark.parametrize('corner', ['Γ', 'K', 'M'])
def test_interpolated_bands_look_like_the_models_own_at_points_of_the_mesh(solved, corner):
    overlaps, projections, outcome = solved
    energies, colours, widths = states_at(plots.plot_bands(overlaps, projections, outcome.functions), corner)
    exact = plots.plot_model_bands(kane_mele())
    expected, expected_colours, expected_widths = (values[:2] for values in states_at(exact, corner))
    top = np.array(exact.axes[0].collections[0].get_segments()).reshape(-1, 4, 2, 2)[:, :2, :, 1].max()
    assert energies == pytest.approx(expected - top, abs=0.02)
    assert colours == pytest.approx(expected_colours, abs=1e-3)
    assert widths == pytest.approx(expected_widths, abs=1e-3)


def test_degenerate_pairs_have_no_legend_of_spins():
    assert [text.get_text() for text in plots.plot_model_bands(qhz()).legends[0].get_texts()] == ['even', 'odd']


@pytest.mark.parametrize(('coupling', 'z2'), [(0.6, 1), (0.1, 0)])
def test_the_centres_cross_the_dashed_line_an_odd_number_of_times_if_z2_is_one(coupling, z2):
    topology = kane_mele(coupling).topology()
    level = plots.plot_flow(topology).axes[0].lines[-1].get_ydata()[0]
    centres = topology.flows[0].centres
    above = (centres[: len(centres) // 2 + 1] - level) % 1  # Their sum jumps by one at each crossing.
    assert abs(np.rint(np.diff(above.sum(axis=1)))).sum() % 2 == z2 and above[[0, -1]].min() > 0.02


def test_the_flow_shows_the_partners_switch():
    def separation(coupling):
        """Return the chord between the two centres on the unit circle, from k = 0 to k = 1/2."""
        topology = kane_mele(coupling).topology()
        figure = plots.plot_flow(topology)
        assert figure.get_suptitle().startswith(f'Z₂ = {topology.z2}')
        first, second = figure.axes[0].lines[2:4]
        half = first.get_xdata() <= 0.5
        assert first.get_xdata()[half][-1] == 0.5
        drawn = np.stack([first.get_ydata(), second.get_ydata()], axis=1)[half]
        return abs(np.exp(2j * np.pi * drawn[:, 0]) - np.exp(2j * np.pi * drawn[:, 1]))

    for coupling, opposite in ((0.6, True), (0.1, False)):
        chords = separation(coupling)
        assert chords[[0, -1]] == pytest.approx([0, 0], abs=1e-6)
        assert (chords.max() > 1.95) == opposite  # Centres that switch partners pass through opposite points.


def test_the_amplitudes_are_drawn_around_the_centre_of_each_function(solved):
    _, projections, outcome = solved
    figure = plots.plot_amplitudes(projections, outcome.functions)
    assert [axes.get_title() for axes in figure.axes[:4]] == [
        f'function 1: {part} {spin}' for spin in '↑↓' for part in ('Re', 'Im')
    ]
    for number in range(2):
        circles = [axes.collections[0] for axes in figure.axes[4 * number : 4 * number + 4]]
        places = np.vstack([one.get_offsets().data for one in circles])
        amplitudes = np.hstack([one.get_sizes() for one in circles]) / 450
        assert np.average(places, axis=0, weights=amplitudes**2) == pytest.approx([0, 0], abs=0.03)
        extent = np.average((places**2).sum(axis=1), weights=amplitudes**2)
        assert extent == pytest.approx(outcome.functions.spread.spreads[number], rel=0.15)
        largest = np.vstack([one.get_facecolors() for one in circles])[amplitudes.argmax()]
        assert tuple(largest[:3]) == to_rgb('tab:red')


def test_the_histogram_counts_every_element(solved):
    trial = solved[2].search.trial
    [axes] = plots.plot_overlap_histogram({'set': trial}).axes
    bars = np.array([(bar.get_x() + bar.get_width() / 2, bar.get_height()) for bar in axes.patches])
    mean = (abs(dagger(trial) @ trial - np.eye(2)) ** 2).mean()
    assert bars[:, 1].sum() == 144 * 4
    assert np.average(bars[:, 0], weights=bars[:, 1]) == pytest.approx(mean, abs=bars[0, 0])
    assert axes.get_title() == f'set: mean {mean:.4f}'


def test_the_best_start_is_red_and_ends_at_the_reported_values(solved):
    outcome = solved[2]
    left, right = plots.plot_convergence(outcome.search).axes
    assert len(left.lines) == len(outcome.search.attempts)
    [lagrangian] = [line.get_ydata() for line in left.lines if line.get_color() == 'tab:red']
    refined, localised = (line.get_ydata() for line in right.lines if line.get_color() == 'tab:red')
    assert lagrangian[0] > lagrangian[-1] == pytest.approx(outcome.summary['lagrangian'], rel=1e-4)
    assert refined[-1] == pytest.approx(outcome.summary['omega_0'], rel=1e-3)
    assert localised[-1] == pytest.approx(outcome.summary['omega_final'], rel=1e-3)


def test_the_weights_are_listed_by_orbital_and_cell(solved):
    _, projections, outcome = solved
    best = outcome.search.best
    weights = np.zeros_like(best.weights)
    weights[0, 0], weights[-1, 1] = 1j, 0.5
    search = replace(outcome.search, best=replace(best, weights=weights))
    axes = plots.plot_weights(search, projections).axes[0]
    table, names = axes.images[0].get_array(), [label.get_text() for label in axes.get_yticklabels()]
    for column, (index, value) in enumerate(((0, 1), (-1, 0.25))):
        label, cell = projections.labels[best.orbitals.orbitals[index]], tuple(best.orbitals.cells[index].tolist())
        name = names[table[:, column].argmax()]
        assert name.startswith(label) and name.endswith(str(cell)) and table[:, column].sum() == value
