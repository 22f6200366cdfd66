"""How the search went: its starts, its W, and how nearly orthonormal the projections are."""

from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...core.bloch import Projections
from ...core.numerics.linalg import Array, dagger
from ...core.opfm.search import SearchResult
from .figure import Figure

_SMALLEST = 1e-10


def plot_overlap_histogram(trials: Mapping[str, Array]) -> Figure:
    """Draw the histogram of the elements of ``|s(k) - 1|²``, one panel for each named a(k) of shape (k, N, N)."""
    figure = Figure(figsize=(6, 1.9 * len(trials) + 1.2), layout='constrained')
    panels = figure.subplots(len(trials), squeeze=False, sharex=True)[:, 0]
    squares = [abs(dagger(trial) @ trial - np.eye(trial.shape[-1])).ravel() ** 2 for trial in trials.values()]
    bins = np.linspace(0, max(_SMALLEST, *(values.max() for values in squares)), 61)
    for axes, name, values in zip(panels, trials, squares, strict=True):
        axes.hist(values, list(bins), color='tab:blue', log=True)
        axes.set_title(f'{name}: mean {values.mean():.4f}', fontsize='medium')
        axes.set_ylabel('elements')
    panels[-1].set_xlabel('|s(k) − 1|²')
    return figure


def plot_convergence(result: SearchResult) -> Figure:
    """Draw the Lagrangian and the spread of every start against the iteration. The best start is red."""
    figure = Figure(figsize=(9, 3.8), layout='constrained')
    left, right = figure.subplots(1, 2)
    for attempt in sorted(result.attempts, key=lambda attempt: attempt is result.best):
        colour, history = 'tab:red' if attempt is result.best else '0.6', attempt.history
        left.plot(history.get('lagrangian', []), color=colour, lw=1.2)
        refined, localised = history.get('refinement', []), history.get('localisation', [])
        right.plot(refined, color=colour, lw=1.2)
        right.plot(np.arange(len(localised)) + max(len(refined) - 1, 0), localised, color=colour, lw=1.2, ls=':')
    left.set(xlabel='iteration', ylabel='Lagrangian (Å²)', title='minimising the Lagrangian')
    right.set(xlabel='iteration', ylabel='spread (Å²)', title='refining W (solid), then localising (dotted)')
    figure.suptitle(f'{result.agreed} of {result.num_starts} starts agree')
    return figure


def plot_weights(result: SearchResult, projections: Projections) -> Figure:
    """Draw ``|W|²``, added up over the orbitals of one name on one site, for each trial function."""
    orbitals = result.best.orbitals
    sites = dict.fromkeys(map(tuple, projections.centres.round(3)))
    rows: dict[str, Array] = {}
    for orbital, cell, weights in zip(orbitals.orbitals, orbitals.cells, result.best.weights, strict=True):
        site = list(sites).index(tuple(projections.centres[orbital].round(3)))
        name = f'{projections.labels[orbital]}, site {site + 1}, {tuple(cell.tolist())}'
        rows[name] = rows.get(name, 0) + abs(weights) ** 2
    table = np.array(list(rows.values()))
    table = table[:, np.argsort(table.argmax(axis=0), kind='stable')]
    figure = Figure(figsize=(min(4.5 + 0.2 * table.shape[1], 20), min(1.6 + 0.2 * len(rows), 40)), layout='constrained')
    axes = figure.subplots()
    extent = (0.5, table.shape[1] + 0.5, len(rows) - 0.5, -0.5)
    figure.colorbar(axes.imshow(table, 'Blues', vmin=0, aspect='auto', extent=extent), label='|W|²')
    axes.set_yticks(range(len(rows)), list(rows), fontsize='small')
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel='trial function, by its main orbital', ylabel='orbital, site and cell', title=orbitals.name)
    return figure
