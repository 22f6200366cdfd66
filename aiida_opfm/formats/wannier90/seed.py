"""A user's set of Wannier90 files: reading it, and writing it again with our starting gauge."""

import itertools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.bands import direct_gap
from ...core.bloch import Overlaps, Projections, check_match
from ...core.entangled import EntangledBands
from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.opfm.sites import assign_sites, measure_centres
from ...core.tolerances import TOLERANCES
from ..text import COMPRESSED, find_file, new_files, read_text
from .amn import read_amn, read_eig, write_amn, write_eig
from .kshell import neighbours_of
from .mmn import count_bands, read_mmn, write_mmn
from .orbital_sites import nnkp_kpoints, nnkp_orbitals, parse_nnkp, win_orbitals
from .rewrite import rewrite_win
from .win import Win, format_ranges, geometry_blocks, minimisation_settings
from .windows import read_windows, unheeded_settings

SUFFIXES = ('.win', '.mmn', '.amn', '.eig', '.nnkp')
#: Stated sites are believed if the measured centres typically lie within this many Å of them.
_STATED_TOLERANCE = 1.2
#: Wannier90 starts in our subspace, and so needs only the three iterations that show it to be converged.
_CONFIRM_SUBSPACE = {'dis_num_iter': 200, 'dis_conv_window': 3, 'dis_conv_tol': 1e-7}


def find_seed(seedname: str | Path) -> dict[str, Path]:
    """Return the files of a seedname by suffix. The name of any one of the files also serves as the seedname."""
    seedname = Path(seedname)
    if not find_file(seedname, '.win'):
        for suffixes in (COMPRESSED, SUFFIXES):
            seedname = seedname.with_suffix('') if seedname.suffix in suffixes else seedname
    files = {suffix: path for suffix in SUFFIXES if (path := find_file(seedname, suffix))}
    for suffix in SUFFIXES[:3]:
        if suffix not in files:
            raise InputError(f'there is no {seedname}{suffix}: the .win, .mmn and .amn of one seedname are needed')
    return files


def seed_stem(files: dict[str, Path]) -> str:
    """Return the seedname without its folder."""
    return files['.win'].name.rpartition('.win')[0]


def read_seed(seedname: str | Path, bands: range | None = None) -> tuple[Overlaps, Projections]:
    """Read ``.win``, ``.mmn``, ``.amn`` and, if present, ``.eig`` and ``.nnkp``, plain or compressed.

    :param bands: the indices, from 0, of an isolated group among the bands in the files. By default all are taken.
    """
    overlaps, projections = _read_bands(find_seed(seedname), bands)
    check_match(overlaps, projections)
    return overlaps, projections


def is_entangled(files: dict[str, Path], bands: range | None) -> bool:
    """Return whether a set has more bands than functions, and no isolated group is chosen among them."""
    return bands is None and _read_win(files).integers('num_wann')[0] < count_bands(files['.mmn'])


def is_gamma_only(files: dict[str, Path]) -> bool:
    """Return whether a set says that its states are real."""
    return _read_win(files).flag('gamma_only')


def read_entangled(seedname: str | Path) -> EntangledBands:
    """Read a set with more bands than functions. The orbitals that ``select_projections`` names come first."""
    files = find_seed(seedname)
    win, size = _read_win(files), count_bands(files['.mmn'])
    [num_wann] = win.integers('num_wann')
    if '.eig' not in files:
        raise InputError(
            f'{win.name} asks for {num_wann} Wannier functions from {size} bands, and disentanglement needs their '
            f'energies: add {seed_stem(files)}.eig, or choose an isolated group with --bands A-B'
        )
    overlaps, projections = _read_bands(files, range(size))
    windows = read_windows(win, overlaps.mesh, np.asarray(overlaps.energies), num_wann)
    overlaps = replace(overlaps, notes=unheeded_settings(win))
    return EntangledBands(overlaps, _selected_first(win, projections, num_wann), windows, num_wann)


def _read_win(files: dict[str, Path]) -> Win:
    return Win(read_text(files['.win']), files['.win'].name)


def _read_bands(files: dict[str, Path], bands: range | None) -> tuple[Overlaps, Projections]:
    win = _read_win(files)
    crystal, (shape, kpoints) = win.crystal(), win.mesh()
    size = count_bands(files['.mmn'])
    projections = read_amn(files['.amn'], len(kpoints), size)
    energies = read_eig(files['.eig'], len(kpoints), size) if '.eig' in files else None
    bands = _choose_bands(win, size, projections.shape[-1], energies, bands)
    stated = _stated_sites(win, files.get('.nnkp'), crystal.cell, kpoints)

    mesh, matrices = read_mmn(files['.mmn'], crystal.cell, shape, kpoints, bands)
    gap = None if energies is None else direct_gap(energies, bands)
    overlaps = Overlaps(
        crystal, mesh, matrices, None if energies is None else energies[:, bands], win.flag('spinors'), gap
    )
    projections = np.ascontiguousarray(projections[:, bands.start : bands.stop])
    measured = measure_centres(overlaps, projections)
    for sites in stated:
        if sites.shape == measured.shape and np.median(np.linalg.norm(sites - measured, axis=1)) < _STATED_TOLERANCE:
            return overlaps, Projections(projections, sites, assign_sites(overlaps, sites)[1])
    return overlaps, Projections(projections, *assign_sites(overlaps, measured))


def _selected_first(win: Win, projections: Projections, num_wann: int) -> Projections:
    if 'select_projections' not in win.keywords:
        return projections
    selected, orbitals = [index - 1 for index in win.indices('select_projections')], range(projections.num_orbitals)
    if len(selected) != num_wann or not set(selected) <= set(orbitals):
        raise InputError(
            f'`select_projections` in {win.name} must name {num_wann} of the {len(orbitals)} orbitals in the .amn, '
            'counted from 1: correct it, or leave it out'
        )
    order = selected + [orbital for orbital in orbitals if orbital not in selected]
    labels = tuple(projections.labels[orbital] for orbital in order)
    return Projections(projections.matrices[..., order], projections.centres[order], labels)


def write_matrices(seedname: Path, overlaps: Overlaps, trial: Array) -> None:
    """Write the ``.mmn``, ``.amn`` and, if the energies are known, ``.eig``."""
    write_mmn(Path(f'{seedname}.mmn'), overlaps)
    write_amn(Path(f'{seedname}.amn'), trial)
    if overlaps.energies is not None:
        write_eig(Path(f'{seedname}.eig'), overlaps.energies)


def write_seed(
    files: dict[str, Path], directory: Path, overlaps: Overlaps, trial: Array, centres: Array, bands: range | None
) -> list[str]:
    """Write a set that ``wannier90.x`` runs as it is, to our spread. Return the user's settings that are left out.

    :param trial: the starting gauge, shape (k, bands, N). With more bands than functions it spans the subspace, and
        the set keeps its bands and windows: so its other files, such as UNK and ``.spn``, still belong to it.
    """
    win, mesh = _read_win(files), overlaps.mesh
    neighbours = neighbours_of(mesh)
    ours: dict[str, Any] = minimisation_settings(centres, overlaps.spinors, mesh) | neighbours.keywords_for_user()
    ours['conv_tol'] = float(f'{ours["conv_tol"] / 10:.3g}')  # No work chain goes on if this run stops on a plateau.
    if not mesh.holds_gamma:  # Wannier90 would move hoppings without the change of phase that this mesh needs.
        ours['use_ws_distance'] = False
    entangled = overlaps.num_bands > trial.shape[-1]
    if entangled:
        ours |= {'num_bands': overlaps.num_bands, **_CONFIRM_SUBSPACE}
    size = count_bands(files['.mmn'])
    complete = overlaps.num_bands == size
    if bands and not complete:
        excluded = set(win.indices('exclude_bands'))
        present = [band for band in range(1, size + len(excluded) + 1) if band not in excluded][:size]
        ours['exclude_bands'] = format_ranges(sorted(excluded | set(present) - set(present[bands.start : bands.stop])))
    wavefunctions = _wavefunctions(win, files['.win'].parent, len(mesh)) if complete else []
    text, removed = rewrite_win(
        win,
        ours | geometry_blocks(overlaps.crystal, mesh.kpoints),
        energies=overlaps.energies is not None,
        all_bands=complete,
        wavefunctions=bool(wavefunctions),
        entangled=entangled,
    )
    with new_files(directory) as scratch:
        seedname = scratch / seed_stem(files)
        Path(f'{seedname}.win').write_text(text, encoding='utf-8')
        neighbours.write(seedname)
        write_matrices(seedname, overlaps, trial)
        for path in wavefunctions:
            os.symlink(path.resolve(), scratch / path.name)
    return removed


def _wavefunctions(win: Win, folder: Path, num_kpoints: int) -> list[Path]:
    """Return the UNK files that the plots of a run read, if it makes any and all are there."""
    spin = '2' if 'down' in win.keywords.get('spin', '').lower() else '1'
    paths = [folder / f'UNK{point + 1:05d}.{"NC" if win.flag("spinors") else spin}' for point in range(num_kpoints)]
    return paths if win.flag('wannier_plot') and all(path.is_file() for path in paths) else []


def _choose_bands(win: Win, size: int, orbitals: int, energies: Array | None, bands: range | None) -> range:
    [num_wann] = win.integers('num_wann')
    [num_bands] = win.integers('num_bands') if 'num_bands' in win.keywords else [num_wann]
    win.indices('exclude_bands')
    # To get more orbitals than bands out of `wannier90.x -pp`, people set both numbers to the count of orbitals.
    if num_bands != size and not num_bands == orbitals > size:
        raise InputError(f'{win.name} is for {num_bands} bands, but the .mmn has {size}: take all files from one run')
    if bands is not None and bands.stop > size:
        raise InputError(f'band {bands.stop} was chosen, but the files hold {size}: bands count from 1 as in the .eig')
    if bands is None and num_wann < size:
        raise InputError(
            f'{win.name} asks for {num_wann} Wannier functions from {size} bands. `read_seed` does not disentangle: '
            'use `aiida-opfm optimize`, or choose an isolated group with `bands` (there, --bands A-B)'
            + ('' if energies is None else f'; {_groups(energies)}')
        )
    return bands or range(size)


def _groups(energies: Array) -> str:
    edges = [0, *(np.flatnonzero(np.diff(energies).min(axis=0) >= TOLERANCES.isolated) + 1).tolist()]
    groups = [f'{first + 1}-{last}' for first, last in itertools.pairwise(edges)]
    if not groups:
        return 'the .eig shows no gap between these bands'
    return f'on this mesh the .eig shows a gap above each of {", ".join(groups)}, and neighbouring groups can be joined'


def _stated_sites(win: Win, path: Path | None, cell: Array, kpoints: Array) -> list[Array]:
    """Return the sites that the ``.nnkp`` and the ``.win`` state, after checking that the two belong together."""
    if path is None:
        return [win_orbitals(win)]
    nnkp = parse_nnkp(read_text(path), path.name)
    for name, found, expected in zip(('cell', 'k-points'), nnkp_kpoints(nnkp), (cell, kpoints), strict=True):
        if found.shape != expected.shape or abs(found - expected).max() > 0.01:
            raise InputError(f'{path.name} and {win.name} differ in their {name}: take all files from one run')
    return [nnkp_orbitals(nnkp)[0], win_orbitals(win)]
