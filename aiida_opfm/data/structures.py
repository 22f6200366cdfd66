"""Between AiiDA's structures and k-points, and ours."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from aiida import orm

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.numerics.limits import check_atom_count
from ..core.numerics.linalg import Array

#: The attribute of a structure that holds the Cartesian moment of each atom, in μ_B.
MOMENTS = 'moments'


def load_structure(source: Path | orm.Data) -> orm.StructureData:
    """Return the structure in a file or a node."""
    if isinstance(source, orm.StructureData):
        check_size_of(source)
        return source
    if isinstance(source, orm.CifData):
        with source.as_path() as path:
            return load_structure(path)
    if not isinstance(source, Path):
        raise InputError(f'node {source.pk} is a {type(source).__name__}, not a structure')
    from ..formats.structures.reader import read_crystal, to_atoms  # ASE is slow to load, and few processes need it.

    crystal = read_crystal(source)
    plain = crystal.kinds is None and crystal.moments is None
    return orm.StructureData(ase=to_atoms(crystal)) if plain else to_structure(crystal)


def check_size_of(structure: orm.StructureData) -> None:
    """Refuse a node with more atoms than the limit, before an object is made for each of its sites."""
    check_atom_count(len(structure.base.attributes.get('sites', ())))


def to_crystal(structure: orm.StructureData) -> Crystal:
    """Return the crystal. It has ``kinds`` if any is not named after its element."""
    check_size_of(structure)
    elements, sites = {kind.name: kind.symbols[0] for kind in structure.kinds}, structure.sites
    kinds, symbols = tuple(site.kind_name for site in sites), tuple(elements[site.kind_name] for site in sites)
    positions = np.array([site.position for site in sites], dtype=float).reshape(-1, 3)
    stored = structure.base.attributes.get(MOMENTS, None)
    moments = None if stored is None else np.array(stored, dtype=float)
    return Crystal(
        np.array(structure.cell), symbols, positions, structure.pbc, None if kinds == symbols else kinds, moments
    )


def to_structure(crystal: Crystal, kinds: Sequence[orm.Kind] = ()) -> orm.StructureData:
    """Return the structure of a crystal. Without ``kinds``, they have the standard masses of their elements."""
    structure = orm.StructureData(cell=crystal.cell.tolist(), pbc=crystal.pbc)
    names = crystal.kinds or crystal.symbols
    elements = dict(zip(names, crystal.symbols, strict=True))
    for kind in kinds or [orm.Kind(symbols=symbol, name=name) for name, symbol in elements.items()]:
        structure.append_kind(kind)
    for name, position in zip(names, crystal.positions.tolist(), strict=True):
        structure.append_site(orm.Site(kind_name=name, position=position))
    if crystal.moments is not None:
        structure.base.attributes.set(MOMENTS, (crystal.moments + 0.0).tolist())
    return structure


def with_moments(structure: orm.StructureData, moments: Array | None) -> orm.StructureData:
    """Return a copy of a structure, of its own class, with these moments."""
    copy = structure.clone()
    copy.base.attributes.set(MOMENTS, None if moments is None else (moments + 0.0).tolist())
    return copy


def kpoints_mesh(shape: Sequence[int]) -> orm.KpointsData:
    """Return the node of a mesh through Γ."""
    node = orm.KpointsData()
    node.set_kpoints_mesh(list(shape))
    return node


def kpoints_list(kpoints: Array, cell: Array) -> orm.KpointsData:
    """Return the node of a list of reduced k-points."""
    node = orm.KpointsData()
    node.set_cell(np.asarray(cell).tolist())
    node.set_kpoints(kpoints)
    return node


def bands_node(kpoints: Array, cell: Array, energies: Array) -> orm.BandsData:
    """Return the node of energies in eV at reduced k-points."""
    node = orm.BandsData()
    node.set_kpointsdata(kpoints_list(kpoints, cell))
    node.set_bands(energies, units='eV')
    return node


def reduced_kpoints(node: orm.KpointsData, cell: Array) -> Array:
    """Return the k-points of a node in the reciprocal vectors of ``cell``, whichever cell the node has."""
    return np.asarray(node.get_kpoints(cartesian=True) @ cell.T / (2 * np.pi))
