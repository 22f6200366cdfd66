"""Bands, coloured by orbital character, and thick for spin up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...core.bloch import Overlaps, Projections
from ...core.lattice.crystal import Crystal
from ...core.lattice.path import band_path
from ...core.model.interpolation import real_space_operator, shortest_hoppings
from ...core.model.tight_binding import TightBindingModel
from ...core.numerics.linalg import Array, dagger
from ...core.wannier.functions import WannierFunctions

#: States closer than this, in eV, are degenerate, and share their character and spin.
_DEGENERATE = 2e-3
_POINTS = 400
#: The bands of a crystal's model are shown this far, in eV, below the Fermi energy and above the gap.
_WINDOW = 3.0
_GREY = np.array([0.62, 0.62, 0.62])


@dataclass(frozen=True, eq=False)
class _Path:
    kpoints: Array
    labels: Sequence[tuple[int, str]]
    distances: Array

    @classmethod
    def through(cls, crystal: Crystal, kpoints: Array, labels: Sequence[tuple[int, str]]) -> '_Path':
        steps = np.linalg.norm(np.diff(kpoints @ crystal.reciprocal, axis=0), axis=1)
        corners = [index for index, _ in labels]
        steps[[index for index in corners if index + 1 in corners]] = 0
        return cls(kpoints, labels, np.append(0, steps.cumsum()))

    @classmethod
    def dense(cls, crystal: Crystal, periodic: tuple[bool, ...]) -> '_Path':
        length = cls.through(crystal, *band_path(crystal, periodic, np.inf)).distances[-1]
        return cls.through(crystal, *band_path(crystal, periodic, length / _POINTS))

    def locate(self, kpoints: Array) -> tuple[Array, Array]:
        """Return each place at which the path passes one of the ``kpoints``: its index, and the distance there."""
        steps, lengths = np.diff(self.kpoints, axis=0), np.diff(self.distances)
        starts, steps, distances = self.kpoints[:-1][lengths > 0], steps[lengths > 0], self.distances[:-1][lengths > 0]
        offsets = (kpoints[:, None] - starts + 0.5) % 1 - 0.5
        shares = (np.vecdot(offsets, steps) / np.vecdot(steps, steps)).clip(0, 1)
        points, pieces = np.nonzero(abs(offsets - shares[..., None] * steps).max(axis=-1) < 1e-6)
        return points, distances[pieces] + shares[points, pieces] * lengths[lengths > 0][pieces]


def plot_model_bands(
    model: TightBindingModel, reference: tuple[Array, Array] | None = None, fermi_energy: float | None = None
) -> Figure:
    """Draw the bands of a model, with the zero of energy in the middle of the gap.

    :param reference: reduced k-points and their energies. Those on the high-symmetry path are drawn as dots.
    :param fermi_energy: the zero of energy. With it, only the bands within a few eV are shown.
    """
    path = _Path.dense(model.crystal, model.crystal.pbc)
    energies, states = np.linalg.eigh(model.hamiltonian.at(path.kpoints))
    weights = abs(states) ** 2
    character = {label: weights[:, np.equal(model.labels, label)].sum(axis=1) for label in dict.fromkeys(model.labels)}
    zero = fermi_energy
    if zero is None:
        zero = (energies[:, model.occupied - 1].max() + energies[:, model.occupied].min()) / 2
    figure = _draw(path, energies - zero, character, None if model.spins is None else model.spins @ weights)
    axes = figure.axes[0]
    if reference is not None:
        points, distances = path.locate(reference[0])
        axes.plot(distances, reference[1][points] - zero, '.', color='black', markersize=2.5, zorder=3)
        axes.set_title('lines: model; dots: DFT', fontsize='medium')
    if fermi_energy is not None:
        axes.set_ylim(-_WINDOW, max(energies[:, model.occupied].min() - zero, 0) + _WINDOW)
    return figure


def plot_bands(
    overlaps: Overlaps,
    projections: Projections,
    functions: WannierFunctions,
    reference: tuple[Array, Sequence[tuple[int, str]], Array] | None = None,
) -> Figure:
    """Draw the Wannier-interpolated bands, with the zero of energy at their top.

    :param reference: reduced k-points on the high-symmetry path, its corners, and energies to draw there as dots.
    """
    mesh = overlaps.mesh
    path = _Path.dense(overlaps.crystal, mesh.periodic)
    energies, states = np.linalg.eigh(functions.interpolator().at(path.kpoints))
    amplitudes = dagger(functions.gauge) @ projections.matrices

    def expectation(operator: Array) -> Array:
        smooth = real_space_operator(mesh, amplitudes @ operator @ dagger(amplitudes))
        matrices = shortest_hoppings(mesh, smooth, functions.spread.centres).at(path.kpoints)
        return (states.conj() * (matrices @ states)).sum(axis=1).real

    labels = projections.labels
    character = {label: expectation(np.diag(np.equal(labels, label))) for label in dict.fromkeys(labels)}
    spin = None if projections.spin is None else expectation(projections.spin) / sum(character.values())
    figure = _draw(path, energies - energies.max(), character, spin)
    if reference is not None:
        kpoints, corners, computed = reference
        distances = _Path.through(overlaps.crystal, kpoints, corners).distances
        axes = figure.axes[0]
        axes.plot(distances, computed - energies.max(), '.', color='black', markersize=2.5, zorder=3)
        axes.set_ylim(energies.min() - energies.max() - 0.5, min(computed.max() - energies.max(), 3) + 0.3)
        axes.set_title('lines: Wannier interpolation; dots: DFT', fontsize='medium')
    return figure


def _draw(path: _Path, energies: Array, character: dict[str, Array], spin: Array | None) -> Figure:
    figure = Figure(figsize=(7, 5), layout='constrained')
    axes = figure.subplots()
    partners = (abs(energies[:, :, None] - energies[:, None]) < _DEGENERATE).astype(float)
    partners /= partners.sum(axis=2, keepdims=True)
    shares = (partners @ np.stack(list(character.values()), axis=-1)).clip(1e-12)
    shares /= shares.sum(axis=-1, keepdims=True)
    shown = np.sort(np.argsort(-shares.max(axis=(0, 1)))[:8])
    shown = shown[shares.max(axis=(0, 1))[shown] > 0.05]
    palette = np.array(colormaps['tab10'].colors)[[0, 3, 2, 9, 4, 1, 6, 8]][: len(shown)]  # type: ignore[attr-defined]
    # A state has the colour of its leading orbital, and fades to grey as the runner-up draws level.
    ranked = np.sort(shares, axis=-1)
    lead = np.sqrt(ranked[..., -1:] - (ranked[..., -2:-1] if len(character) > 1 else 0))
    colours = lead * palette[shares[..., shown].argmax(axis=-1)] + (1 - lead) * _GREY
    widths = np.full(energies.shape, 2.0) if spin is None else 2 + 1.4 * np.vecdot(partners, spin[:, None]).clip(-1, 1)

    points = np.stack(np.broadcast_arrays(path.distances[:, None], energies), axis=-1)
    drawn = np.diff(path.distances) > 0
    segments = np.stack([points[:-1], points[1:]], axis=2)[drawn].reshape(-1, 2, 2)
    style = {'colors': colours[:-1][drawn].reshape(-1, 3), 'linewidths': widths[:-1][drawn].ravel()}
    axes.add_collection(LineCollection(list(segments), capstyle='round', **style))
    axes.autoscale()
    ticks: dict[float, list[str]] = {}
    for index, name in path.labels:
        ticks.setdefault(path.distances[index], []).append(name)
    axes.set_xticks(list(ticks), ['|'.join(names) for names in ticks.values()])
    axes.set(xlim=(0, path.distances[-1]), ylabel='energy (eV)')
    axes.grid(axis='x', color='0.85')
    names = list(character)
    handles = [Line2D([], [], color=colour, lw=2, label=names[n]) for n, colour in zip(shown, palette, strict=True)]
    if spin is not None:
        handles += [
            Line2D([], [], color='0.4', lw=width, label=name) for name, width in (('spin ↑', 3.4), ('spin ↓', 0.6))
        ]
    figure.legend(handles=handles, loc='outside right center', frameon=False)
    return figure
