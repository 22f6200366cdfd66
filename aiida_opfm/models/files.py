"""Models that users bring as files: those of Wannier90, and those of WannierTools."""

import itertools
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.model.embedding import hopping_axes, matching_cells, periodic_axes, unfolded, vacuum_axes
from ..core.model.hamiltonian import on_site, summed
from ..core.model.tight_binding import TightBindingModel
from ..core.numerics.linalg import Array
from ..formats.text import find_file, read_text
from ..formats.wannier90.real_space import read_centres, read_hr, read_tb
from ..formats.wannier90.win import Win
from ..formats.wanniertools import WannierToolsInput, read_wt_in

#: A Fermi energy may lie this many eV outside the bands that it should part.
_FERMI_MARGIN = 0.1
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
    if occupied is None:
        raise InputError(f'{path.name} does not say how many bands are occupied: {_GIVE_OCCUPIED}')
    return from_wannier90(path, occupied)


def from_wannier90(path: str | Path, occupied: int) -> TightBindingModel:
    """Read ``seedname_hr.dat``, with the centres in ``seedname_centres.xyz`` and the cell in ``seedname.win``.

    A ``seedname_tb.dat`` needs neither. A ``seedname_wsvec.dat`` beside them is applied.

    :param path: the seedname, or the path of the ``_hr.dat`` or ``_tb.dat``.
    :param occupied: the number of occupied bands.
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
    if from_tb and not at_gamma and not find_file(seedname, '_centres.xyz'):
        notes = (
            f'the centres are those in {source.name}, which Wannier90 gets wrong far from the origin on a coarse '
            'mesh: a _centres.xyz beside it (write_xyz = true) is safer',
        )
    else:
        centres = read_centres(_needed(seedname, '_centres.xyz', 'write_xyz = true'))
        if len(centres) == hamiltonian.hoppings.shape[-1] + crystal.symbols.count('X'):  # Atoms may be named X too.
            centres = centres[: hamiltonian.hoppings.shape[-1]]
    labels = tuple(f'function {number + 1}' for number in range(len(centres)))
    model = TightBindingModel(crystal, hamiltonian, centres, labels, occupied, spinors=win.flag('spinors'), notes=notes)
    # Wannier90 moves the centres and not H(R) for the first of these, and H(R) and not the centres for the others.
    cut = win.flag('bands_plot') and 'cut' in win.keywords.get('bands_plot_mode', '').lower()
    if win.flag('translate_home_cell') or cut or win.flag('transport'):
        model = replace(model, centres=centres + matching_cells(crystal.cell, hamiltonian, centres) @ crystal.cell)
    return _embedded(model, unsampled)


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
    occupied = given.occupied if occupied is None else occupied
    if occupied is None:
        raise InputError(f'{path.name} does not say how many bands are occupied: set NumOccupied, or {_GIVE_OCCUPIED}')
    if named is None or not named.samefile(source):
        notes += (f'{path.name} is for {given.hr_file}, and its cell and orbitals were taken for {source.name}',)
    model = TightBindingModel(given.crystal, hamiltonian, given.centres, given.labels, occupied, given.spins)
    notes += _spin_order_notes(model) + _filling_notes(model, given)
    return _embedded(replace(model, notes=notes), np.zeros(3, dtype=bool))


def _seedname(path: Path) -> Path:
    return path.with_name(re.split(r'_(?:hr|tb)\.dat', path.name)[0] or path.name)


def _needed(seedname: Path, suffix: str, cure: str) -> Path:
    if (found := find_file(seedname, suffix)) is None:
        raise InputError(f'there is no {seedname}{suffix}: the model needs it, from a Wannier90 run with {cure}')
    return found


def _embedded(model: TightBindingModel, unsampled: Array) -> TightBindingModel:
    """Return the model as periodic along the directions in which it has hoppings.

    :param unsampled: the directions along which the run had one k-point. A run at Γ alone shows by itself.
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
    elif (matching_cells(crystal.cell, hamiltonian, centres) * periodic).any():
        notes += (
            'the strongest hoppings do not join the nearest images of their orbitals. If the centres are not in the '
            'cells that H(R) counts from, the spread is wrong, though not the invariants: take them from the .wout',
        )
    return replace(model, crystal=replace(crystal, pbc=tuple(periodic.tolist())), hamiltonian=hamiltonian, notes=notes)


def _spin_order_notes(model: TightBindingModel) -> tuple[str, ...]:
    """Warn if the on-site energies pair the orbitals in the other of the two usual orders."""
    if model.spins is None:
        return ()
    onsite = on_site(model.hamiltonian).diagonal().real
    stated = abs(onsite[model.spins > 0] - onsite[model.spins < 0]).mean()
    by_orbital, by_spin = np.ptp(onsite.reshape(-1, 2), axis=1).mean(), np.ptp(onsite.reshape(2, -1), axis=0).mean()
    if min(by_orbital, by_spin) >= 0.1 * stated - 1e-3:
        return ()
    package = 'QE' if by_orbital < by_spin else 'VASP'
    return (
        f"the on-site energies pair the orbitals as for Package = '{package}'. If that is their order, set it so: the "
        'spread depends on it, though not the invariants',
    )


def _filling_notes(model: TightBindingModel, given: WannierToolsInput) -> tuple[str, ...]:
    """Warn if the Fermi energy is in neither the last occupied band, the first empty one, nor the gap between."""
    if given.fermi_energy is None:
        return ()
    kpoints = np.array(list(itertools.product((0, 1 / 3, 0.5), repeat=3)))
    below, above = model.hamiltonian.energies(kpoints)[:, model.occupied - 1 : model.occupied + 1].T
    if below.min() - _FERMI_MARGIN <= given.fermi_energy <= above.max() + _FERMI_MARGIN:
        return ()
    return (
        f'E_FERMI = {given.fermi_energy:g} eV does not lie at the top of the {model.occupied} bands that are taken as '
        f'occupied ({below.max():.2f} eV): check NumOccupied, or {_GIVE_OCCUPIED}',
    )
