"""Models that users bring as files: those of Wannier90, and those of WannierTools."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.model.embedding import bands_below, hopping_axes, matching_cells, periodic_axes, unfolded, vacuum_axes
from ..core.model.hamiltonian import Hamiltonian, on_site, summed
from ..core.model.tight_binding import TightBindingModel
from ..core.model.time_reversal import spin_flip_error
from ..core.numerics.linalg import Array
from ..core.tolerances import TOLERANCES
from ..formats.text import find_file, read_text
from ..formats.wannier90.real_space import read_centres, read_hr, read_tb
from ..formats.wannier90.win import Win
from ..formats.wannier90.wout import parse_centres
from ..formats.wanniertools import WannierToolsInput, read_wt_in

#: A Fermi level fills the occupied bands if the bands below it are as many to within this, as in a semimetal.
_POCKETS = 0.2
#: An order of the spins is plainly the right one if it breaks time reversal by less than this share of the other.
_PLAINLY = 0.2
_GIVE_OCCUPIED = 'give --occupied N (in Python, occupied=N)'


def is_model_file(path: Path) -> bool:
    """Return whether `read_model` is the one to read, or to refuse, this path."""
    named = re.search(r'_(hr|tb)\.dat|wt\.in', path.name)
    return bool(named or path.is_file() or find_file(path, '_hr.dat') or find_file(path, '_tb.dat'))


def read_model(path: str | Path, occupied: int | None = None) -> TightBindingModel:
    """Read a ``wt.in``, a ``_tb.dat``, or an ``_hr.dat`` with the files of WannierTools or Wannier90 beside it.

    >>> read_model('wt.in').hamiltonian
    <Hamiltonian of 4 orbitals, with hoppings to 7 cells>

    :param occupied: the number of occupied bands, if the files do not give it, or in place of theirs.
    """
    if not isinstance(path, str | os.PathLike) or not is_model_file(Path(path)):
        raise InputError(f'there is no model file `{path}`: name a wt.in, an _hr.dat or a _tb.dat')
    path = Path(path)
    if 'wt.in' in path.name.lower() or path.suffix == '.in':
        return from_wanniertools(path, occupied)
    seedname, beside = _seedname(path), find_file(path.with_name('wt.in'), '')
    hr_file = path if path.is_file() and '_tb.dat' not in path.name else find_file(seedname, '_hr.dat')
    wannier90 = occupied is not None and find_file(seedname, '.win') and find_file(seedname, '_centres.xyz')
    if beside and hr_file and '_tb.dat' not in path.name and not wannier90:
        return from_wanniertools(beside, occupied, hr_file)
    return from_wannier90(path, occupied)


def from_wannier90(path: str | Path, occupied: int | None) -> TightBindingModel:
    """Read ``seedname_hr.dat``, with the centres in ``seedname_centres.xyz`` and the cell in ``seedname.win``.

    A ``seedname_tb.dat`` needs neither. A ``seedname_wsvec.dat`` beside them is applied. Without the
    ``_centres.xyz`` the centres are those in ``seedname.wout``, or else unknown, as the model's ``notes`` then say.

    :param path: the seedname, or the path of the ``_hr.dat`` or ``_tb.dat``.
    :param occupied: the number of occupied bands, or ``None`` for those below the ``fermi_energy`` of the ``.win``.
    """
    path = Path(path)
    seedname = _seedname(path)
    from_tb = '_tb.dat' in path.name or (
        path == seedname and find_file(seedname, '_tb.dat') and not find_file(seedname, '_hr.dat')
    )
    suffix = '_tb.dat' if from_tb else '_hr.dat'
    source = path if suffix in path.name and path.is_file() else _needed(seedname, suffix, f'write{suffix[:3]} = true')
    win = Win('')
    if not from_tb or find_file(seedname, '.win'):
        found = _needed(seedname, '.win', 'a unit_cell_cart block, or else a wt.in beside it')
        win = Win(read_text(found), found.name)
    shift = None
    with suppress(InputError):  # A model that was written by hand has no mesh.
        shift = win.mesh()[1][0]
    wsvec = find_file(seedname, '_wsvec.dat')
    notes: tuple[str, ...] = ()
    if from_tb:
        cell, hamiltonian, centres = read_tb(source, wsvec, shift)
        crystal = win.crystal() if win.blocks else Crystal(cell, (), np.zeros((0, 3)))
        if abs(crystal.cell - cell).max() > 1e-3:
            raise InputError(f'{source.name} and {win.name} differ in their cell: take both from one run')
    else:
        crystal, hamiltonian = win.crystal(), read_hr(source, wsvec, shift)
    unsampled = np.array(win.integers('mp_grid', 3)) == 1 if 'mp_grid' in win.keywords else np.zeros(3, dtype=bool)
    at_gamma = unsampled.all() or not hopping_axes(hamiltonian).any()  # The _tb.dat of such a run has no true centres.
    size, placed = hamiltonian.hoppings.shape[-1], True
    xyz, wout = find_file(seedname, '_centres.xyz'), find_file(seedname, '.wout')
    if xyz:
        centres = read_centres(xyz)
        if len(centres) == size + crystal.symbols.count('X'):  # Atoms may be named X too.
            centres = centres[:size]
    elif from_tb and not at_gamma:
        notes = (
            f'the centres are those in {source.name}, which Wannier90 gets wrong far from the origin on a coarse '
            'mesh: a _centres.xyz beside it (write_xyz = true) is safer',
        )
    elif wout and len(logged := parse_centres(read_text(wout))) == size:
        centres = logged
    elif at_gamma:
        raise InputError(
            f'there is no {seedname}_centres.xyz, and with one k-point only the centres tell which cells a hopping '
            'joins: run Wannier90 with write_xyz = true, or copy its .wout here'
        )
    else:
        centres, placed = np.tile(crystal.positions[0] if crystal.symbols else np.zeros(3), (size, 1)), False
        notes = (
            f'there is no {seedname.name}_centres.xyz (write_xyz = true) or .wout, so all orbitals are put at one '
            'point. The bands, the gaps, the nodes, Z₂ and the Chern numbers do not depend on that. The spreads, the '
            "surface's termination and a θ that no symmetry fixes do, and a crystalline phase may go unnoticed",
        )
    level = win.number('fermi_energy', 0) if 'fermi_energy' in win.keywords else None
    occupied, level, filling_notes = _filling(hamiltonian, occupied, level, source.name, 'fermi_energy', _GIVE_OCCUPIED)
    labels = tuple(f'function {number + 1}' for number in range(len(centres)))
    model = TightBindingModel(
        crystal, hamiltonian, centres, labels, occupied, None, win.flag('spinors'), notes + filling_notes, level
    )
    # Wannier90 moves the centres and not H(R) for `translate_home_cell`, and H(R) and not the centres for these.
    cut = win.flag('bands_plot') and 'cut' in win.keywords.get('bands_plot_mode', '').lower()
    if placed and (win.flag('translate_home_cell') or cut or win.flag('transport')):
        model = replace(model, centres=centres + matching_cells(crystal.cell, hamiltonian, centres) @ crystal.cell)
    return _embedded(model, unsampled, placed)


def from_wanniertools(path: str | Path, occupied: int | None = None, hr_file: Path | None = None) -> TightBindingModel:
    """Read a ``wt.in`` and the ``_hr.dat`` that it names. The model's ``notes`` say which settings are ignored.

    :param occupied: the number of occupied bands, in place of ``NumOccupied``.
    :param hr_file: the ``_hr.dat``, in place of ``Hrfile``.
    """
    path = Path(path)
    given = read_wt_in(path)
    named = find_file(path.parent / given.hr_file, '')
    source = hr_file or named
    if source is None:
        raise InputError(
            f'there is no {path.parent / given.hr_file}, the `Hrfile` of {path.name}: unpack it, or copy it there'
        )
    hamiltonian, notes = read_hr(source), given.notes
    if (size := hamiltonian.hoppings.shape[-1]) != len(given.centres):
        raise InputError(
            f'{source.name} has {size} orbitals, but {path.name} has {len(given.centres)}: check its PROJECTORS, and '
            'its SOC, which doubles them'
        )
    occupied, level, filling_notes = _filling(
        hamiltonian,
        given.occupied if occupied is None else occupied,
        given.fermi_energy,
        path.name,
        'E_FERMI',
        f'set NumOccupied, or {_GIVE_OCCUPIED}',
    )
    if named is None or not named.samefile(source):
        notes += (f'{path.name} is for {given.hr_file}, and its cell and orbitals were taken for {source.name}',)

    def model_of(read: WannierToolsInput) -> TightBindingModel:
        parts = read.crystal, hamiltonian, read.centres, read.labels, occupied, read.spins
        return TightBindingModel(*parts, notes=notes + filling_notes, fermi_energy=level)

    model = model_of(given)
    if model.spins is not None:
        model = _with_right_spins(model, model_of(read_wt_in(path, other_order=True)))
    return _embedded(model, np.zeros(3, dtype=bool))


def _seedname(path: Path) -> Path:
    return path.with_name(re.split(r'_(?:hr|tb)\.dat', path.name)[0] or path.name)


def _needed(seedname: Path, suffix: str, cure: str) -> Path:
    if (found := find_file(seedname, suffix)) is None:
        raise InputError(f'there is no {seedname}{suffix}: the model needs it, from a Wannier90 run with {cure}')
    return found


def _embedded(model: TightBindingModel, unsampled: Array, placed: bool = True) -> TightBindingModel:
    """Return the model as periodic along the directions in which it has hoppings.

    :param unsampled: the directions along which the run had one k-point. A run at Γ alone shows by itself.
    :param placed: whether the centres are known.
    """
    crystal, hamiltonian, centres, notes = model.crystal, model.hamiltonian, model.centres, model.notes
    stays = ~hopping_axes(hamiltonian)
    if stays.all():
        unsampled = stays
    vacuum = vacuum_axes(crystal, centres)
    if crystal.symbols or stays.all():  # Without atoms the cell of a layer may be thin, and mean nothing.
        hamiltonian = unfolded(crystal.cell, hamiltonian, centres, unsampled & stays & ~vacuum)
    periodic = periodic_axes(crystal, hamiltonian, centres, unsampled)
    hamiltonian = summed(hamiltonian.cells * periodic, hamiltonian.hoppings)
    if not periodic.any():  # A molecule: its images do not touch, and its bands are flat.
        periodic = ~periodic
        hamiltonian = unfolded(crystal.cell, hamiltonian, centres, periodic)
    if unsampled.all():
        notes += ('the run had one k-point, so each hopping is taken to join the nearest images of its orbitals',)
    elif placed and (matching_cells(crystal.cell, hamiltonian, centres) * periodic).any():
        notes += (
            'the strongest hoppings do not join the nearest images of their orbitals. If the centres are not in the '
            'cells that H(R) counts from, the spread is wrong, though not the invariants: take them from the .wout',
        )
    return replace(model, crystal=replace(crystal, pbc=tuple(periodic.tolist())), hamiltonian=hamiltonian, notes=notes)


def _with_right_spins(stated: TightBindingModel, other: TightBindingModel) -> TightBindingModel:
    """Return the model with the order of the spins that its hoppings plainly have, or else with the stated one."""

    def splitting(model: TightBindingModel) -> float:
        onsite, spins = on_site(model.hamiltonian).diagonal().real, np.asarray(model.spins)
        return float(abs(onsite[spins > 0] - onsite[spins < 0]).mean())

    package = "Package = 'QE'" if np.asarray(other.spins)[1] < 0 else "Package = 'VASP'"
    wrong, right = spin_flip_error(stated, True), spin_flip_error(other, True)
    if wrong > TOLERANCES.energy_splitting and right < _PLAINLY * wrong:
        note = (
            f'the spins are taken in the order of {package}, and not in that of the file: time reversal is broken by '
            f'{right:.2g} eV in this order, and by {wrong:.2g} eV in that. Set it so'
        )
        return replace(other, notes=(*other.notes, note))
    if wrong > TOLERANCES.energy_splitting and splitting(other) < 0.1 * splitting(stated) - 1e-3:
        note = (
            f'the on-site energies pair the orbitals as for {package}. If that is their order, set it so: the spins, '
            'the spread and the phase depend on it'
        )
        return replace(stated, notes=(*stated.notes, note))
    return stated


def _filling(
    hamiltonian: Hamiltonian, stated: int | None, level: float | None, name: str, key: str, cure: str
) -> tuple[int, float | None, tuple[str, ...]]:
    """Return the number of occupied bands, as stated or as a Fermi level has it, that level, and any warning.

    :param name: that of the file, and ``key`` that of the ``level`` in it.
    """
    unknown = f'{name} does not say how many bands are occupied'
    if level is None:
        if stated is None:
            raise InputError(f'{unknown}: {cure}')
        return stated, None, ()
    below, setting = bands_below(hamiltonian, level), f'{key} = {level:g} eV'
    size, count = hamiltonian.hoppings.shape[-1], round(below)
    if stated is None:
        if abs(below - count) > _POCKETS or count in (0, size):
            raise InputError(f'{unknown}, and {setting} fills {below:.3g} of {size}: {cure}')
        return count, level, (f'the {count} bands below {setting} are taken as occupied. If they are not, {cure}',)
    if below in (0, size):  # It is left over from another model.
        return stated, None, (f'{setting} lies outside all the bands, and is ignored',)
    if isinstance(stated, int | np.integer) and abs(below - stated) > _POCKETS:
        note = f'{setting} fills {below:.3g} bands, but the phase is that of the lowest {stated}. To change it, {cure}'
        return stated, level, (note,)
    return stated, level, ()
