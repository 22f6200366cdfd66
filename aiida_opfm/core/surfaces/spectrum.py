"""From a model and some settings to the spectra of its surface."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..gap.edges import CLOSED_SHARE, fermi_level, find_edges
from ..gap.nodes import Node, find_nodes, nodes_among
from ..lattice.path import Corner, parse_corners
from ..model.tight_binding import TightBindingModel, check_model
from ..model.time_reversal import spin_flip_error, spin_order
from ..numerics.limits import check_memory
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..phase.classification import Classification, Phase
from ..phase.noise import form_to_judge, symmetrized_form
from .bonds import Bonds
from .cleavage import choose_termination, cleavage_plane, terminations
from .cuts import Cut, constant_energy_cut, finest_step
from .dispersion import PathSpectrum, SlabBands, path_spectrum, slab_bands
from .green import TRUNCATION, block_layers
from .layers import Stack, bulk_energies
from .planes import Plane, conventional_cell, convert_miller, format_miller, honeycomb_edge, named_plane
from .settings import SurfaceSettings
from .window import default_window
from .zone import Path, default_path, named_points, zone_boundary

_LOGGER = logging.getLogger('aiida_opfm')
#: The surface is as many layers as reach this deep, in units of the shortest lattice vector.
_DEPTH = 1.99
#: The bulk bands are projected from so many wavevectors along the normal.
_NORMAL_POINTS = 48
#: The default broadening, in steps between two energies. With less, a steep band is a string of beads.
_BROADENING = 1.5
#: The default path passes a gap that is narrower than this, in eV.
_NARROW = 0.05


@dataclass(frozen=True, eq=False)
class Surface:
    """Where a crystal is cut.

    :param conventional_miller: the plane's indices in the ``conventional_cell``, whose kind is ``lattice``.
    :param terminations: the ``top`` and ``bottom`` atoms of each possible cut, the ``gap`` between them in Å, and the
        ``bonds`` that it breaks. `Termination` defines these.
    :param termination: the number of the one that is taken, from 1.
    :param depth: how many layers count as the surface.
    :param edge: ``zigzag``, ``bearded`` or ``armchair``, for those edges of a honeycomb.
    """

    plane: Plane
    conventional_miller: tuple[int, ...]
    conventional_cell: Array
    lattice: str
    terminations: Sequence[dict[str, str | float]]
    termination: int
    depth: int
    edge: str | None = None

    def __repr__(self) -> str:
        return f'<{self.name}, termination {self.termination} of {len(self.terminations)}>'

    @property
    def is_edge(self) -> bool:
        """Whether it is the edge of a layer."""
        return len(self.plane.vectors) == 1

    @property
    def name(self) -> str:
        """The plane with the cell that its indices refer to, as in ``(001) surface, hexagonal cell``."""
        indices = format_miller(self.conventional_miller)
        if self.is_edge:
            return ' '.join(filter(None, (indices, self.edge, 'edge')))
        return f'{indices} surface, {self.lattice} cell'

    @property
    def atoms(self) -> tuple[str, str]:
        """The outermost atoms at the top and at the bottom."""
        chosen = self.terminations[self.termination - 1]
        return str(chosen['top']), str(chosen['bottom'])


@dataclass(frozen=True, eq=False)
class SurfaceSpectrum:
    """The states of a surface. Energies are in eV, and count from ``fermi_energy``.

    :param distances: where the k-points lie along the ``path``, in 1/Å.
    :param bulk: the lowest and highest energy of each bulk band that projects on each k-point, shape (k, bands, 2).
    :param occupied: how many of these bands are occupied.
    :param nodes: the reduced points of the surface's zone on which the known nodes fall, and last their chiralities.
    :param truncation: a bound on the norm of the hoppings that were left out.
    """

    surface: Surface
    fermi_energy: float
    window: tuple[float, float]
    broadening: float
    path: Path
    distances: Array
    bulk: Array
    occupied: int
    nodes: Array
    half_infinite: PathSpectrum | None
    slab: SlabBands | None
    cuts: tuple[Cut, ...]
    truncation: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        kind = 'half-infinite' if self.slab is None else f'slab of {self.slab.energies.shape[1]} bands'
        lines = [
            repr(self.surface)[1:-1],
            f'{kind}, at {len(self.distances)} k-points along {" ".join(self.path.names)}',
            f'{self.window[0]:g} to {self.window[1]:g} eV around {round(self.fermi_energy, 3) + 0:.3f} eV',
            *(f'cut at {cut.energy:g} eV' for cut in self.cuts),
            *(f'warning: {note}' for note in self.notes),
        ]
        return '<' + '\n '.join(lines) + '>'


@serial_blas
def surface_spectrum(
    model: TightBindingModel,
    miller: Sequence[int] | None = None,
    *,
    verdict: Classification | None = None,
    **choices: Any,
) -> SurfaceSpectrum:
    """Return the states of a model's surface, or of a layer's edge. What is left open is chosen from the model.

    >>> from aiida_opfm.models import qhz
    >>> surface_spectrum(qhz(), miller=(0, 0, 1), path='X G M', slab=6)
    <(001) surface, cubic cell, termination 1 of 1
     slab of 24 bands, at 200 k-points along X Γ M
     -2 to 2 eV around 0.000 eV>

    Energies are in eV, and count from the Fermi energy.

    :param miller: the plane, or the edge of a layer. By default the one that cleaves best.
    :param verdict: the model's phase, if it is known. Its nodes are taken as they are, and not searched for again.
    :keyword cell: whether ``miller`` refers to the ``'conventional'`` cell or to the ``'model'``'s own.
    :keyword termination: the number of a termination, from 1 for the weakest bonds, or the atoms of its top plane.
    :keyword hints: reduced k-points of the bulk's nodes or narrowest gaps. The path passes their projections, and the
        plane keeps opposite nodes apart. By default they are searched for.
    :keyword path: its corners, each a name or reduced coordinates, as in ``'K G M'`` or ``['G', (0.5, 0)]``.
    :keyword window: the lowest and the highest energy.
    :keyword points: the number of k-points on the path, and of energies. By default 200 of each.
    :keyword broadening: η in G(E + iη). By default it is 1.5 steps between two energies.
    :keyword cuts: the energies of the constant-energy cuts. By default a half-infinite crystal has one, at 0.
    :keyword slab: the number of layers of a slab, whose bands take the place of the half-infinite crystal's spectrum.
    :keyword fermi_energy: the zero of energy, on the scale of the model's Hamiltonian. By default it is the Fermi
        level of the model's file, or else the middle of the band gap.
    """
    check_model(model)
    settings = SurfaceSettings.from_dict({'miller': miller, **choices})
    dimension = sum(model.crystal.pbc)
    if dimension < 2:
        raise InputError(
            f'the model is periodic in {dimension} direction{"s" * (dimension != 1)}, so it has no surface and no '
            'edge with a spectrum: give the model of a crystal or of a layer'
        )
    if dimension == 2 and settings.cuts:
        raise InputError('the edge of a layer has one wavevector, and so no constant-energy cut: leave out --cut')
    notes = list(model.notes)
    if model.time_reversal:
        model = symmetrized_form(model)
        notes.append('this is the spectrum of the symmetrised model')
    hints, nodes = (np.array(settings.hints, dtype=float), ()) if len(settings.hints) else _narrow_gaps(model, verdict)
    edges = find_edges(model, hints)
    nodes = nodes or nodes_among(model, hints, CLOSED_SHARE * edges.width)
    wavevectors = np.reshape([node.kpoint for node in nodes], (-1, 3)) @ model.crystal.reciprocal
    chiralities = np.array([node.chirality for node in nodes], dtype=float)  # NaN where one is not resolved.
    order, no_spins = spin_order(model)
    bonds = Bonds.of(model, order)
    surface, layers = _choose_surface(model, bonds, settings, wavevectors, np.nan_to_num(chiralities))
    plane, stack = surface.plane, _stack(model, surface, layers, order, settings)

    own_level = fermi_level(model, edges)
    fermi_energy = own_level if settings.fermi_energy is None else settings.fermi_energy
    lowest, highest = settings.window or default_window(edges, fermi_energy, own_level)
    energies = np.linspace(lowest, highest, settings.points[1])
    broadening = settings.broadening or max(float(f'{_BROADENING * (energies[1] - energies[0]):.2g}'), 1e-7)

    def projected(kpoint: Array) -> Array:
        bands = bulk_energies(stack.at(kpoint), _NORMAL_POINTS) - fermi_energy
        return np.column_stack([bands.min(axis=0), bands.max(axis=0)])

    around_gap = slice(model.occupied - 1, model.occupied + 1)
    if settings.path is None:
        groups = _equivalent(model, hints, plane.project(hints @ model.crystal.reciprocal), edges.width)
        path = default_path(plane.reciprocal, lambda kpoint: projected(kpoint)[around_gap], groups)
    else:
        path = Path.through(parse_corners(settings.path, named_points(plane.reciprocal)), plane.reciprocal)
    _LOGGER.info('%s, %s on top, along %s', surface.name, surface.atoms[0], ' '.join(path.names))

    half_infinite, slab, truncation = None, None, 0.0
    if settings.slab is None:
        found = path_spectrum(stack, path, settings.points[0], energies, fermi_energy, broadening)
        distances, half_infinite, truncation = found
    else:
        distances = path.even(settings.points[0])
        slab = slab_bands(stack, path.at(distances), settings.slab, fermi_energy)
    bulk = np.array([projected(kpoint) for kpoint in path.at(distances)])

    cuts, levels = [], settings.cuts
    if levels is None:
        levels = [0.0] if dimension == 3 and settings.slab is None else []
    for level in levels:
        in_plane = plane.axes[:2].T
        radius = float(abs(zone_boundary(plane.reciprocal @ in_plane)).max())
        width = settings.broadening or _resolvable(bulk, distances, level, finest_step(radius), broadening)
        reversible = spin_flip_error(model, order is not None) < TRUNCATION * width
        cut, bound = constant_energy_cut(
            stack, plane.vectors @ in_plane, radius, level, fermi_energy, width, reversible
        )
        cuts.append(cut)
        truncation = max(truncation, bound)

    if no_spins:
        notes.append(f'there is no spin texture: {no_spins}')
    if bonds.moved:
        notes.append('some orbitals were moved to other cells, in which their strongest hoppings are short')
    return SurfaceSpectrum(
        surface=surface,
        fermi_energy=fermi_energy,
        window=(lowest, highest),
        broadening=broadening,
        path=path,
        distances=distances,
        bulk=bulk,
        occupied=model.occupied,
        nodes=np.column_stack([plane.project(wavevectors), chiralities]),
        half_infinite=half_infinite,
        slab=slab,
        cuts=tuple(cuts),
        truncation=truncation,
        notes=tuple(notes),
    )


def _choose_surface(
    model: TightBindingModel, bonds: Bonds, settings: SurfaceSettings, nodes: Array, chiralities: Array
) -> tuple[Surface, Array]:
    """Return the surface, and the layer of each orbital."""
    crystal = model.crystal
    conventional, lattice = conventional_cell(crystal)
    if settings.miller is None:
        plane = cleavage_plane(crystal, bonds, nodes, chiralities)
    else:
        plane = named_plane(crystal, settings.miller, crystal.cell if settings.cell == 'model' else conventional)
    choices = terminations(bonds, plane)
    chosen = choose_termination(choices, None if settings.termination is None else str(settings.termination))
    surface = Surface(
        plane,
        tuple(convert_miller(plane.miller, crystal.cell, conventional).tolist()),
        conventional,
        lattice,
        [{'top': one.top, 'bottom': one.bottom, 'gap': one.gap, 'bonds': one.bonds} for one in choices],
        chosen + 1,
        int(np.ceil(_DEPTH * bonds.period / plane.spacing)),
        honeycomb_edge(crystal, plane, choices[chosen].bonds <= min(one.bonds for one in choices)),
    )
    return surface, choices[chosen].layers


def _stack(
    model: TightBindingModel, surface: Surface, layers: Array, order: Array | None, settings: SurfaceSettings
) -> Stack:
    """Return the stack of layers, if the work on it fits in memory."""
    size, (kpoints, energies) = len(layers), settings.points
    check_memory(100 * kpoints * size, f'{kpoints} k-points', 'give fewer --points')
    stack = Stack.of(model, surface.plane, layers, order, surface.depth)
    if settings.slab is None or settings.cuts:
        check_memory(250 * kpoints * energies, f'{kpoints} × {energies} points', 'give fewer --points')
        block = size * block_layers(len(stack.rises) - 1, surface.depth)
        subject = f'the {surface.name}, whose hoppings join {block} orbitals along the normal,'
        check_memory(16 * 60 * block**2, subject, 'choose a plane with lower indices')
    return stack


def _narrow_gaps(model: TightBindingModel, verdict: Classification | None) -> tuple[Array, tuple[Node, ...]]:
    """Return the reduced k-points of the isolated nodes or else, if it is narrow, of the least gap; and the nodes."""
    if verdict is not None and verdict.phase is Phase.GAPLESS:
        if verdict.nodes is not None:
            return np.reshape([node.kpoint for node in verdict.nodes], (-1, 3)), verdict.nodes
        if verdict.gap_kpoint is not None:  # Only pw.x has seen this node, so it has no chirality.
            edges = model.hamiltonian.energies(verdict.gap_kpoint)[model.occupied - 1 : model.occupied + 1]
            return np.array([verdict.gap_kpoint]), (Node(verdict.gap_kpoint, float(edges.mean()), None),)
    form = form_to_judge(model, prove=False)
    model, search = form.model, form.search
    if search.shows_metal:  # A metal's nodes are lost among its other bands.
        return np.empty((0, 3)), ()
    if search.closed:
        nodes = find_nodes(model, search).nodes
        return np.reshape([node.kpoint for node in nodes], (-1, 3)), nodes
    least, *others = search.valleys
    along_line = any(other.gap < 1.001 * least.gap for other in others)  # Then no point of it is special.
    return least.kpoints if least.gap < _NARROW and not along_line else np.empty((0, 3)), ()


def _equivalent(model: TightBindingModel, hints: Array, projections: Array, width: float) -> list[list[Corner]]:
    """Group the hints that have the same levels around the gap, the narrowest gap first. W is a node, P any other."""
    levels = model.hamiltonian.energies(hints)[:, max(model.occupied - 3, 0) : model.occupied + 3]
    gaps = np.diff(levels)[:, min(model.occupied, 3) - 1]
    groups: dict[int, list[Corner]] = {}
    for index in np.argsort(gaps):
        first = next((one for one in groups if abs(levels[one] - levels[index]).max() < 1e-3 * width), index)
        groups.setdefault(first, []).append(('W' if gaps[index] < CLOSED_SHARE * width else 'P', projections[index]))
    return list(groups.values())


def _resolvable(bulk: Array, distances: Array, level: float, step: float, least: float) -> float:
    """Return a broadening with which the bands nearest to the ``level`` make lines about a ``step`` (1/Å) wide."""
    middles = (bulk[1:] + bulk[:-1]) / 2
    slopes = abs(np.diff(bulk, axis=0)) / np.diff(distances)[:, None, None]
    nearest = np.argsort(abs(middles - level), axis=None)[: len(distances) // 2]
    return max(least, float(f'{np.quantile(slopes.ravel()[nearest], 0.9) * step / 3:.2g}'))
