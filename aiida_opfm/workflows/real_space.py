"""Wannier functions, or the orbitals of a model, in real space."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, while_

from ..calculations.steps import StepCalculation
from ..core.errors import InputError
from ..data.nodes import ModelData, OverlapsData, WannierData
from ..data.real_space import RealSpaceData
from ..espresso import hamiltonian, pw
from .base import BaseWorkChain, flag, job_ports, last_job


def states_behind(overlaps: orm.Data) -> orm.RemoteData:
    """Return the folder of the run of pw.x whose states gave some overlaps."""
    inputs: Any = {} if overlaps.creator is None else overlaps.creator.inputs
    for name in ('parent_folder', 'overlaps', 'overlaps_up'):
        if name in inputs:
            return inputs[name] if name == 'parent_folder' else states_behind(inputs[name])
    raise InputError('no run of pw.x is behind these bands, so there are no wavefunctions to put on a grid')


def on_states(step: str, overlaps: OverlapsData, job: Any, folder: orm.RemoteData | None = None) -> dict[str, Any]:
    """Return the inputs of a `StepCalculation` on the states behind some overlaps, or on their like in a ``folder``."""
    folder = folder or states_behind(overlaps)
    maker: Any = folder.creator
    axis = maker.inputs.axis if 'axis' in maker.inputs else orm.List([0, 0, 1])
    options = {**job['metadata']['options'], 'parser_name': 'opfm.search'}  # The job may be that of the unfolding.
    inputs = {'code': job['code'], 'metadata': {'options': options}, 'step': orm.Str(step)}
    inputs |= {'overlaps': overlaps, 'parent_folder': folder}
    return inputs | ({'coupling': axis} if hamiltonian.is_coupled(maker) else {})


def is_gone(folder: orm.RemoteData) -> bool:
    """Return whether a folder was cleaned, or purged."""
    return bool(folder.is_cleaned or folder.is_empty)


def runs_to_repeat(folder: orm.RemoteData) -> list[Any]:
    """Return the work chains of pw.x that make the states of a folder again, the SCF first, if that is gone."""
    runs: list[Any] = []
    while is_gone(folder):
        run: Any = folder.creator and folder.creator.caller
        if run is None or 'pw' not in run.inputs:
            raise InputError(
                f'the folder {folder.pk} of pw.x is gone, and its run cannot be repeated: launch the structure'
            )
        runs.insert(0, run)
        if pw.calculation_type(last_job(run)) == 'scf':
            break
        folder = run.inputs.pw.parent_folder
    return runs


class RealSpaceWorkChain(BaseWorkChain):
    """Puts functions on grids where their wavefunctions are. If those are gone, pw.x computes them again.

    The context holds the runs of pw.x that are ``left`` to repeat, and the newest ``folder``.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.input(
            'overlaps', valid_type=OverlapsData, help='The overlaps of the bands that the functions are made of.'
        )
        spec.input('functions', valid_type=(WannierData, ModelData), help="The functions, or a run's model.")
        job_ports(spec)
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')
        spec.outline(cls.setup, while_(cls.lacks_states)(cls.run_pw, cls.inspect_pw), cls.run_grids, cls.results)
        spec.output('real_space', valid_type=RealSpaceData, help='Each function in a box around it.')
        spec.exit_code(414, 'ERROR_STATES_FAILED', message='pw.x failed to compute the states again: {reason}')
        spec.exit_code(415, 'ERROR_GRIDS_FAILED', message='The functions could not be put on a grid: {reason}')

    def setup(self) -> None:
        """Find what has to be computed again."""
        self.ctx.update(left=runs_to_repeat(states_behind(self.inputs.overlaps)), folder=None)

    def lacks_states(self) -> bool:
        """Return whether a run of pw.x is left."""
        return bool(self.ctx.left)

    def run_pw(self) -> ToContext:
        """Repeat one with its own inputs."""
        run = self.ctx.left.pop(0)
        inputs = run.get_builder_restart()._inputs(prune=True)
        if self.ctx.folder is not None:
            inputs['pw']['parent_folder'] = self.ctx.folder
        return self.start_pw('pw', inputs, label=pw.calculation_type(last_job(run)))

    def inspect_pw(self) -> ExitCode | None:
        """Keep its folder."""
        if not self.ctx.pw.is_finished_ok:
            return self.failure('ERROR_STATES_FAILED', self.ctx.pw)
        self.ctx.folder = self.ctx.pw.outputs.remote_folder
        return None

    def run_grids(self) -> ToContext:
        """Sum the plane waves."""
        inputs = on_states('functions_on_grids', self.inputs.overlaps, self.inputs.job, self.ctx.folder)
        return self.start('grids', StepCalculation, inputs | {'functions': self.inputs.functions})

    def results(self) -> ExitCode | None:
        """Attach the grids."""
        if not self.ctx.grids.is_finished_ok:
            return self.failure('ERROR_GRIDS_FAILED', self.ctx.grids)
        self.out('real_space', self.ctx.grids.outputs.result)
        return None
