"""The unfolding in one call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..bands import BandSelection
from ..bloch import Overlaps, Projections
from ..errors import InputError, SymmetryError
from ..lattice.crystal import Crystal
from ..lattice.mesh import KMesh, Shape, regular_kpoints
from ..lattice.stencil import customary_steps
from ..numerics.limits import check_counts, check_memory
from .check import check_symmetry
from .links import overlap_matrices
from .projections import project
from .shells import Shell
from .sources import find_sources
from .waves import ComputedStates


@dataclass(frozen=True, eq=False)
class Unfolded:
    """The overlaps and projections on a whole mesh, and what they were made from.

    :param num_operations: how many operations were checked, products with time reversal included. It is 1 if every
        point of the mesh was computed.
    :param num_irreducible: how many computed points were used.
    :param defect: the largest that `check_symmetry` found, in eV.
    """

    overlaps: Overlaps
    projections: Projections
    num_operations: int
    num_irreducible: int
    defect: float
    added: Projections | None = None


def unfold(
    states: ComputedStates,
    crystal: Crystal,
    shape: Shape,
    selection: BandSelection,
    shells: Sequence[Shell],
    added_shells: Sequence[Shell] = (),
) -> Unfolded:
    """Return the overlaps and projections of the selected bands on the mesh through Γ.

    :param crystal: the atoms of the ``states``, in any basis of their lattice. The mesh and the results refer to it.
    :param shells: the orbitals to project on. Equivalent atoms need the same ones.
    :param added_shells: further ones, which are orthogonalised only among themselves.
    :raises SymmetryError: if the images of the computed points miss a part of the mesh, or the check fails.
    """
    bands = selection.bands
    _check_selection(states, selection)
    check_counts(int(np.prod(shape)), len(bands), sum(shell.size for shell in shells))
    sources = find_sources(states.kpoints, states.operations, states.crystal.cell, crystal.cell, shape)
    _check_atoms(states.crystal, crystal)
    if sources.num_missing:
        raise SymmetryError(
            f'the {len(states.kpoints)} computed k-points and their images miss {sources.num_missing} points of the '
            f'{"x".join(map(str, shape))} mesh'
        )
    mesh = KMesh(crystal.cell, shape, regular_kpoints(shape), customary_steps(crystal.cell, shape))
    needed = 16 * len(mesh) * len(bands) * (len(mesh.steps) * len(bands) + 4 * sum(shell.size for shell in shells))
    check_memory(needed, f'{len(mesh)} k-points with {len(bands)} bands', 'use a coarser mesh or fewer bands')

    if not sources.operations.any():
        states = replace(states, operations=states.operations[:1])
    points = np.unique(sources.points)
    defect = check_symmetry(states, points, _trusted_bands(selection, states.energies.shape[1]))

    run_cell = np.rint(states.crystal.cell @ np.linalg.inv(crystal.cell)) @ crystal.cell
    projections = project(states, sources, replace(crystal, cell=run_cell), shells, bands)
    added = project(states, sources, replace(crystal, cell=run_cell), added_shells, bands) if added_shells else None
    matrices = overlap_matrices(states, sources, mesh, bands)
    energies = states.energies[:, bands][sources.points]
    overlaps = Overlaps(
        crystal, mesh, matrices, energies, states.spinors, selection.direct_gap, (), selection.collinear
    )
    return Unfolded(overlaps, projections, len(states.operations), len(points), defect, added)


def _trusted_bands(selection: BandSelection, computed: int) -> range:
    """Return the selected bands whose states must pass the check.

    A selection that reaches the last computed band is that of a model, whose highest states are only spare. ``pw.x``
    converges those poorly and can miss one, which says nothing about the symmetry.
    """
    bands = selection.bands
    if bands.stop < computed:
        return bands
    return range(bands.start, min(bands.stop, max(3 * computed // 4, selection.num_occupied, bands.start + 1)))


def _check_selection(states: ComputedStates, selection: BandSelection) -> None:
    first, last = selection.first_and_last
    if not 1 <= first <= last <= states.energies.shape[1]:
        raise InputError(f'bands {first}-{last} are selected, but {states.energies.shape[1]} were computed')
    if selection.spinors != states.spinors:
        raise InputError('the selection and the computed states disagree on whether the states are spinors')


def _check_atoms(computed: Crystal, crystal: Crystal) -> None:
    """Refuse a structure whose atoms are not those of the calculation, in the same order, up to lattice vectors."""
    if len(computed.symbols) == len(crystal.symbols):
        offsets = (computed.positions - crystal.positions) @ np.linalg.inv(crystal.cell)
        if abs(offsets - np.rint(offsets)).max() < 1e-5:
            return
    raise InputError('the states were computed for other atomic positions than those of the structure')
