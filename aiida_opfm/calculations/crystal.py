"""Calcfunctions around the DFT steps: the cell, the choice of bands, and the check of the interpolated bands."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction
from aiida.plugins import DataFactory

from ..core.bands import BandErrors, BandSelection, MeshGap, direct_gap, indirect_gap, mesh_gap, valence_bands
from ..core.symmetry.crystals import primitive
from ..core.symmetry.idealization import idealized, symmetrized
from ..core.symmetry.magnetism import RELAXED, ROUNDED, with_symmetric_moments
from ..core.symmetry.orientation import oriented
from ..data.nodes import WannierData
from ..data.structures import bands_node, reduced_kpoints, to_crystal, to_structure, with_moments
from ..formats.records import pack_band_errors, pack_selection, unpack_selection


@calcfunction
def symmetrize(structure: orm.StructureData) -> orm.StructureData:
    """Return the structure with the symmetry that the rounding of its numbers has hidden."""
    crystal = to_crystal(structure)
    return to_structure(with_symmetric_moments(symmetrized(crystal) or crystal, ROUNDED), structure.kinds)


@calcfunction
def idealize(structure: orm.StructureData, symprec: orm.Float) -> orm.StructureData:
    """Return the structure with the symmetry that it has within ``symprec`` Å."""
    crystal = idealized(to_crystal(structure), symprec.value)
    return to_structure(with_symmetric_moments(crystal, RELAXED), structure.kinds)


@calcfunction
def add_hubbard(structure: orm.StructureData, terms: orm.Dict, projectors: orm.Str) -> orm.StructureData:
    """Return the structure from which the card HUBBARD is written, for ``terms`` such as ``{'Mn1-3d': 4.0}``."""
    from aiida_quantumespresso.common.hubbard import Hubbard  # Its package is slow to import.

    names, rows = structure.get_site_kindnames(), []
    for term, value in terms.items():
        kind, shell = term.split('-')
        rows += [
            (atom, shell, atom, shell, value, (0, 0, 0), 'Ueff') for atom, name in enumerate(names) if name == kind
        ]
    hubbard: Any = DataFactory('quantumespresso.hubbard_structure')
    result, moments = (
        hubbard.from_structure(structure, Hubbard.from_list(rows, projectors.value)),
        to_crystal(structure).moments,
    )
    return result if moments is None else with_moments(result, moments)


@calcfunction
def remove_hubbard(structure: orm.StructureData) -> orm.StructureData:
    """Return a plain structure, whose cell can change. The run has its terms among its inputs."""
    return to_structure(to_crystal(structure), structure.kinds)


@calcfunction
def find_primitive(structure: orm.StructureData) -> orm.StructureData:
    """Return the primitive cell."""
    crystal = to_crystal(structure)
    return to_structure(primitive(crystal) or crystal, structure.kinds)


@calcfunction
def orient(structure: orm.StructureData) -> orm.StructureData:
    """Return the structure, turned so that pw.x finds its symmetry."""
    crystal = to_crystal(structure)
    return to_structure(oriented(crystal) or crystal, structure.kinds)


@calcfunction
def change_cell(structure: orm.StructureData, transform: orm.List) -> orm.StructureData:
    """Return the same atoms with the lattice vectors ``transform @ cell``."""
    crystal = to_crystal(structure)
    return to_structure(replace(crystal, cell=np.array(transform.get_list()) @ crystal.cell), structure.kinds)


@calcfunction
def select_bands(energies: orm.BandsData, pw_results: orm.Dict, requested: orm.List | None = None) -> orm.Dict:
    """Return the bands to wannierise, counted from 1, and their gaps on the k-points of a ``pw.x`` run.

    :param requested: the first and the last band. By default they are the occupied ones, less deep semicore groups.
    """
    values, spins = energies.get_bands(), energies.get_array('spins') if 'spins' in energies.get_arraynames() else None
    energies.clear_internal_cache()
    non_collinear, two_spins = bool(pw_results['non_colinear_calculation']), bool(pw_results.get('lsda'))
    spinors = (
        non_collinear or two_spins or values.shape[1] > pw_results['number_of_bands']
    )  # Added coupling doubles the bands.
    filling = round(pw_results['number_of_electrons'] / (1 if spinors else 2), 4)
    valence = valence_bands(values, math.ceil(filling))
    bands = valence if requested is None else range(requested[0] - 1, requested[1])
    selection = BandSelection(
        bands=bands,
        spinors=spinors,
        direct_gap=direct_gap(values, bands),
        indirect_gap=indirect_gap(values, bands),
        num_occupied=valence.stop,
        num_computed=values.shape[1],
        num_semicore=valence.start,
        filling=filling,
        magnetic=two_spins or (bool(pw_results.get('do_magnetization', True)) and non_collinear),
        collinear=spins is not None,
        spins_cross=spins is not None and bool(np.ptp(spins[:, : valence.stop].sum(axis=1))),
    )
    return orm.Dict(pack_selection(selection))


@calcfunction
def measure_gap(energies: orm.BandsData, selection: orm.Dict, structure: orm.StructureData) -> orm.Dict:
    """Return the `MeshGap` above the occupied bands of a ``pw.x`` run, or nothing if it has no empty band."""
    kpoints = reduced_kpoints(energies, np.array(structure.cell))
    gap = mesh_gap(kpoints, energies.get_bands(), selected(selection).num_occupied)
    energies.clear_internal_cache()
    return orm.Dict({} if gap is None else asdict(gap))


def measured(gap: orm.Dict | None) -> MeshGap | None:
    """Return what `measure_gap` found."""
    return MeshGap(**gap.get_dict()) if gap is not None and gap.get_dict() else None


def selected(selection: orm.Dict) -> BandSelection:
    """Return what `select_bands` chose."""
    return unpack_selection(selection.get_dict())


@calcfunction
def compare_bands(wannier: WannierData, reference: orm.BandsData, selection: orm.Dict) -> dict[str, Any]:
    """Return the ``interpolated_bands`` at the k-points of the ``reference``, and the ``band_errors`` in eV."""
    functions, bands, computed = wannier.get_functions(), selected(selection).bands, reference.get_bands()
    kpoints = reduced_kpoints(reference, functions.mesh.cell)
    energies = functions.interpolator().energies(kpoints)
    node = bands_node(kpoints, functions.mesh.cell, energies)
    node.labels = reference.labels or []
    differences = abs(energies - computed[:, bands])
    errors = BandErrors(float(differences.mean()), float(differences.max()), direct_gap(computed, bands))
    return {'interpolated_bands': node, 'band_errors': orm.Dict(pack_band_errors(errors))}
