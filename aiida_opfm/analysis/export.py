"""Wannier90's files, written from the nodes alone."""

import re
from contextlib import suppress
from pathlib import Path

from aiida import orm

from ..core.errors import InputError
from ..core.phase.noise import symmetrized_form
from ..formats.model_files import write_model
from ..formats.text import new_files
from ..formats.wannier90.kshell import neighbours_of
from ..formats.wannier90.real_space import write_centres, write_hr, write_tb, write_u_matrix, write_wsvec
from ..formats.wannier90.seed import write_matrices
from ..formats.wannier90.win import format_win, minimisation_settings
from ..workflows.model import model_of
from ..workflows.wannier90 import settings_of_run
from .queries import owning_run


def export_run(
    node: orm.Node, directory: str | Path, seedname: str = 'wannier90', model: bool = False, symmetrized: bool = False
) -> list[Path]:
    """Write a run's final functions, and a set of inputs from which ``wannier90.x`` reaches them. Overwrite nothing.

    :param model: write the run's tight-binding model in place of its functions, with a ``wt.in`` for WannierTools
        if its orbitals are whole atomic shells.
    :param symmetrized: write the mean of that model over the symmetry that it nearly has.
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
    with new_files(directory) as scratch:
        if stored is not None:
            written = symmetrized_form(stored.get_model()) if symmetrized else stored.get_model()
            write_model(scratch / seedname, written, stored.figures.get('mesh') or written.mesh_shape(run.inputs.mesh))
        else:
            _write_functions(run, scratch, seedname)
        return sorted(directory / path.name for path in scratch.iterdir())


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
