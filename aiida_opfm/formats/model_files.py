"""A tight-binding model as the files that other programs read: those of Wannier90, and WannierTools' ``wt.in``."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.lattice.mesh import regular_kpoints
from ..core.lattice.path import band_path
from ..core.model.hamiltonian import Hamiltonian
from ..core.model.tight_binding import TightBindingModel
from .numbers import table
from .wannier90.real_space import write_centres, write_hr, write_model_tb
from .wannier90.win import format_win

#: WannierTools' names for the real harmonics of each shell, in Wannier90's order.
_HARMONICS = (
    ['s'],
    ['pz', 'px', 'py'],
    ['dz2', 'dxz', 'dyz', 'dx2-y2', 'dxy'],
    ['fz3', 'fxz2', 'fyz2', 'fzx2y2', 'fxyz', 'fxx23y2', 'fy3x2y2'],
)


def write_model(
    seedname: Path, model: TightBindingModel, mesh: Sequence[int], positions: Hamiltonian | None = None
) -> None:
    """Write the ``_hr.dat``, ``_tb.dat``, ``_centres.xyz`` and ``.win`` of a model, and a ``wt.in`` if one can name it.

    :param mesh: the mesh that it was made on, or solved on.
    :param positions: ⟨0 m|r|R n⟩, with the shape (R, 3, n, n), if more than the centres is known.
    """
    settings = {
        'num_wann': len(model.labels),
        'spinors': model.spinors or model.spins is not None,
        **({} if model.fermi_energy is None else {'fermi_energy': model.fermi_energy}),
        'use_ws_distance': False,  # The hoppings already join the nearest images.
        'mp_grid': list(mesh),
    }
    Path(f'{seedname}.win').write_text(format_win(settings, model.crystal, regular_kpoints(mesh)))
    write_hr(Path(f'{seedname}_hr.dat'), None, model.hamiltonian)
    write_model_tb(Path(f'{seedname}_tb.dat'), model.crystal.cell, model.hamiltonian, model.centres, positions)
    write_centres(Path(f'{seedname}_centres.xyz'), model.crystal, model.centres)
    if _has_whole_shells(model):
        seedname.with_name('wt.in').write_text(_format_wt_in(f'{seedname.name}_hr.dat', model))


def _has_whole_shells(model: TightBindingModel) -> bool:
    """Return whether the orbitals are shells of real harmonics, atom by atom, each with spin up and then down."""
    orbitals = model.orbitals
    alternate = not model.spinors if model.spins is None else (model.spins[::2] > model.spins[1::2]).all()
    if not alternate or min(orbitals.atoms.min(), orbitals.harmonics.min(), np.diff(orbitals.atoms).min()) < 0:
        return False
    return bool(abs(model.centres - model.crystal.positions[orbitals.atoms]).max() < 1e-3)


def _format_wt_in(hr_file: str, model: TightBindingModel) -> str:
    """Return an input with which WannierTools draws the bulk bands. Its other tasks need only their switches."""
    crystal, layout = model.crystal, '%18.12f %18.12f %18.12f'
    names = _orbital_names(model)
    positions = table(layout, *crystal.fractional.T).splitlines()
    kpoints, corners = band_path(crystal, crystal.pbc, np.inf)
    segments = [
        ' '.join('{} {:9.6f} {:9.6f} {:9.6f}'.format(name.replace('Γ', 'G'), *kpoints[index]) for index, name in pair)
        for pair in itertools.pairwise(corners)
        if pair[1][0] > pair[0][0] + 1
    ]
    periodic_first = np.eye(3)[np.argsort(np.logical_not(crystal.pbc), kind='stable')]
    # The first two vectors span the surface. For a layer that is an edge, which holds the layer's normal.
    surface = periodic_first if all(crystal.pbc) else periodic_first[[0, 2, 1]]
    half_plane = np.array([np.zeros(3), periodic_first[0], periodic_first[1] / 2])
    lines = [
        *('&TB_FILE', f"Hrfile = '{hr_file}'", "Package = 'QE'", '/'),
        *('&CONTROL', 'BulkBand_calc = T', 'SlabSS_calc = F', 'WannierCenter_calc = F', 'Z2_3D_calc = F', '/'),
        *('&SYSTEM', f'NumOccupied = {model.occupied}', f'SOC = {int(model.spins is not None)}'),
        *(() if model.fermi_energy is None else [f'E_FERMI = {model.fermi_energy:.6f}']),
        *('NSLAB = 10', '/'),
        *('&PARAMETERS', 'Nk1 = 41', 'Nk2 = 41', 'Nk3 = 41', 'NP = 2'),
        *('OmegaMin = -1.0', 'OmegaMax = 1.0', 'OmegaNum = 201', '/'),
        *('LATTICE', 'Angstrom', table(layout, *crystal.cell.T)),
        *('ATOM_POSITIONS', str(len(positions)), 'Direct'),
        *(f'{symbol} {position}' for symbol, position in zip(crystal.symbols, positions, strict=True)),
        *('', 'PROJECTORS', ' '.join(str(len(own)) for own in names)),
        *(' '.join([symbol, *own]) for symbol, own in zip(crystal.symbols, names, strict=True)),
        *('', 'SURFACE', table('%g %g %g', *surface.T)),
        *('KPLANE_BULK', table('%g %g %g', *half_plane.T)),
        *('KCUBE_BULK', '0 0 0', table('%g %g %g', *np.eye(3))),
        *('KPATH_BULK', str(len(segments)), *segments),
        *('', 'KPATH_SLAB', '2', 'X -0.5 0.0 G 0.0 0.0', 'G 0.0 0.0 X 0.5 0.0'),
    ]
    return '\n'.join(lines) + '\n'


def _orbital_names(model: TightBindingModel) -> list[list[str]]:
    """Return the names of each atom's orbitals, for one spin."""
    orbitals = model.orbitals
    rows = np.column_stack([orbitals.atoms, orbitals.momenta, orbitals.harmonics])[:: 1 if model.spins is None else 2]
    atoms = range(len(model.crystal.symbols))
    return [[_HARMONICS[momentum][one] for _, momentum, one in rows[rows[:, 0] == atom]] for atom in atoms]
