"""Wannier90's files, written from the nodes alone."""

import logging
import re
from contextlib import suppress
from pathlib import Path

from aiida import orm

from ..core.errors import InputError
from ..core.model.hamiltonian import Hamiltonian
from ..core.phase.noise import symmetrized_form
from ..data.nodes import ModelData
from ..formats import grids
from ..formats.model_files import write_model
from ..formats.text import new_files
from ..formats.wannier90.kshell import neighbours_of
from ..formats.wannier90.real_space import write_centres, write_hr, write_tb, write_u_matrix, write_wsvec
from ..formats.wannier90.seed import write_matrices
from ..formats.wannier90.win import format_win, minimisation_settings
from ..workflows.model import model_of
from ..workflows.wannier90 import settings_of_run
from .queries import owning_run

_LOGGER = logging.getLogger('aiida_opfm')


def export_run(
    node: orm.Node,
    directory: str | Path,
    seedname: str = 'wannier90',
    model: bool = False,
    symmetrized: bool = False,
    real_space: bool = False,
    quantity: str = 'function',
    grid_format: str = 'xsf',
) -> list[Path]:
    """Write a run's final functions, and a set of inputs from which ``wannier90.x`` reaches them. Overwrite nothing.

    :param model: write the run's tight-binding model in place of its functions, with a ``wt.in`` for WannierTools
        if its orbitals are whole atomic shells.
    :param symmetrized: write the mean of that model over the symmetry that it nearly has.
    :param real_space: also write each function, or each orbital of the model, on a grid. If the run has kept none,
        they are computed now: from its remote folder, or from new runs of pw.x.
    :param quantity: ``function``, which is its modulus unless it is real; ``modulus``, ``real``, ``imaginary``, or
        the spin density ``spin-x``, ``spin-y`` or ``spin-z``.
    :param grid_format: ``xsf`` or ``cube``.
    :return: the files. Those that need energies are left out if the overlaps came without any.
    """
    run, directory = owning_run(node), Path(directory)
    if symmetrized and not model:
        raise InputError('only a tight-binding model can be symmetrised: add --model')
    stored = model_of(run) if model else None
    if not model and 'wannier' not in run.outputs:
        cure = 'export its model with --model' if 'model' in run.outputs else f'see `aiida-opfm show {run.pk}`'
        raise InputError(f'run {run.pk} has no Wannier functions to export: {cure}')
    if not re.fullmatch(r'\w[\w.+-]{0,49}', seedname):
        raise InputError(f'`{seedname}` is no seedname: use at most 50 letters, digits, dots, dashes and underscores')
    if quantity not in grids.QUANTITIES or grid_format not in grids.FORMATS:
        raise InputError(f'a grid is one of {", ".join(grids.QUANTITIES)}, written as {" or ".join(grids.FORMATS)}')
    if not real_space and (quantity, grid_format) != ('function', 'xsf'):
        raise InputError('a quantity and a format are those of the functions on a grid: add --real-space')
    with new_files(directory) as scratch:
        if real_space:
            _write_grids(stored or run.outputs.wannier, scratch / seedname, quantity, grid_format)
        if stored is not None:
            written = symmetrized_form(stored.get_model()) if symmetrized else stored.get_model()
            mesh = stored.figures.get('mesh') or written.mesh_shape(run.inputs.mesh)
            write_model(scratch / seedname, written, mesh, _positions(stored))
        else:
            _write_functions(run, scratch, seedname)
        return sorted(directory / path.name for path in scratch.iterdir())


def _positions(model: ModelData) -> Hamiltonian | None:
    """Return a model's position operator, and say so if it has only the centres."""
    if (matrices := model.get_position_matrix()) is not None:
        return Hamiltonian(model.get_array('cells'), matrices)
    cure = ' `aiida-opfm launch PK` makes the model again, with all of it.' if 'first_band' in model.figures else ''
    _LOGGER.warning(
        'The position operator of this model holds only its centres, so a Berry curvature or an optical response from '
        'it lacks the dipoles of the orbitals.%s',
        cure,
    )
    return None


def _write_grids(functions: orm.Data, seedname: Path, quantity: str, suffix: str) -> None:
    from ..launch.real_space import grids_of  # It loads the plugins of Quantum ESPRESSO.

    node, write = grids_of(functions), grids.write_xsf if suffix == 'xsf' else grids.write_cube
    crystal = node.get_crystal()
    for number in range(node.count):
        grid = node.get_grid(number)
        write(Path(f'{seedname}_{number + 1:05d}.{suffix}'), crystal, grid, grids.quantity_of(grid, quantity))


def _write_functions(run: orm.WorkflowNode, scratch: Path, seedname: str) -> None:
    overlaps, functions = run.outputs.overlaps.get_overlaps(), run.outputs.wannier.get_functions()
    mesh, gauge, centres, hamiltonian = functions.mesh, functions.gauge, functions.spread.centres, functions.hamiltonian
    settings = minimisation_settings(centres, overlaps.spinors, mesh) | settings_of_run(run)
    if not mesh.holds_gamma:  # See `write_wsvec`.
        settings['use_ws_distance'] = False
    with suppress(InputError):  # The functions are of use also where Wannier90 cannot take their steps.
        neighbours = neighbours_of(mesh)
        neighbours.write(scratch / seedname)
        settings |= neighbours.keywords_for_user()
    (scratch / f'{seedname}.win').write_text(format_win(settings, overlaps.crystal, mesh.kpoints))
    write_matrices(scratch / seedname, overlaps, gauge)
    write_u_matrix(scratch / f'{seedname}_u.mat', mesh, gauge)
    write_centres(scratch / f'{seedname}_centres.xyz', overlaps.crystal, centres)
    if hamiltonian is not None:
        write_hr(scratch / f'{seedname}_hr.dat', mesh, hamiltonian)
        write_tb(scratch / f'{seedname}_tb.dat', overlaps, gauge, hamiltonian, centres)
        write_wsvec(scratch / f'{seedname}_wsvec.dat', mesh, hamiltonian.cells, centres)
