"""A folder ``prefix.save`` from outside AiiDA as a finished `PwCalculation`, which a run can go on from."""

import getpass
import shutil
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.plugins import CalculationFactory

from ..calculations.crystal import add_hubbard
from ..core.errors import InputError
from ..data.structures import kpoints_list, to_structure
from ..espresso.pw import check_scf, check_structure
from ..espresso.versions import with_hubbard
from ..formats.espresso.finished import FinishedRun
from ..formats.versions import reads_hdf5
from ..workflows.protocols.overrides import checked, fill_builder
from ..workflows.protocols.recipe import job_options
from ..workflows.protocols.stated import load_pseudos, shifted_mesh
from ..workflows.wannierize import OpfmWorkChain
from .foreground import run_here


def inputs_of(run: FinishedRun, code: orm.AbstractCode) -> dict[str, Any]:
    """Return the ``structure``, the ``scf`` and the Hubbard terms that a run had, in the form that ``code`` takes."""
    if code.computer is None or code.computer.transport_type != 'core.local':
        raise InputError(f'{run.folder} is on this machine, and {code.full_label} is not: choose another --pw-code')
    hdf5 = reads_hdf5(Path(str(code.get_executable())))
    if hdf5 is not None and not (run.folder / f'charge-density.{"hdf5" if hdf5 else "dat"}').is_file():
        raise InputError(
            f'{code.full_label} was built {"with" if hdf5 else "without"} HDF5, and cannot read the density in '
            f'{run.folder}: choose the pw.x that made it with --pw-code, or launch its input file'
        )
    structure, settings = to_structure(run.crystal), run.settings
    check_structure(structure)
    plain = checked({'scf': {'pw': {'parameters': settings.parameters}}}, OpfmWorkChain.spec().inputs)
    job = plain['scf']['pw'] | {'code': code, 'pseudos': load_pseudos(settings, structure)}
    check_scf(job, structure)
    terms = {'hubbard': settings.hubbard, 'hubbard_projectors': settings.projectors}
    return with_hubbard({'structure': structure, 'scf': {'pw': job}, **terms})


def import_run(run: FinishedRun, inputs: Mapping[str, Any]) -> orm.RemoteData:
    """Record a run with the `inputs_of` it, and return its folder. That is a copy, so nothing can change the user's."""
    job, structure = inputs['scf']['pw'], inputs['structure']
    computer = job['code'].computer
    copy = Path(computer.get_workdir().format(username=getpass.getuser()), 'imported', uuid.uuid4().hex)
    try:
        shutil.copytree(run.folder, copy / 'out' / 'aiida.save')
    except OSError as error:
        shutil.rmtree(copy, ignore_errors=True)
        raise InputError(f'{run.folder} cannot be copied to {copy.parent}: {error}') from None
    if 'hubbard' in inputs:
        structure = add_hubbard(structure, orm.Dict(inputs['hubbard']), orm.Str(inputs['hubbard_projectors']))
    values = {
        **job,
        'structure': structure,
        'kpoints': shifted_mesh(run.settings.mesh)
        if run.settings.mesh
        else kpoints_list(run.kpoints, run.crystal.cell),
        'remote_folder': orm.RemoteData(remote_path=str(copy), computer=computer),
        'metadata': {
            'description': f'imported from {run.folder.absolute()}'.encode(errors='replace').decode(),
            'options': job_options(job['code'], {}, serial=True) | {'parser_name': 'opfm.imported'},
        },
    }
    calculation: Any = CalculationFactory('quantumespresso.pw')
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', '`parent_folder` not provided')  # The SCF before an NSCF is not known.
        node = run_here(fill_builder(calculation.get_builder(), values))
    if not node.is_finished_ok:
        raise InputError(f'{run.folder} could not be imported: see `verdi process report {node.pk}`')
    return node.outputs.remote_folder  # type: ignore[attr-defined]
