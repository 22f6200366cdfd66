"""The two ways to run a heavy step: in this process, or as a job for a scheduler."""

import json
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob, ExitCode
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job

from ..core.errors import InputError
from ..data.nodes import ModelData, OpfmResultData, RecordData, TopologyData, WannierData
from ..data.real_space import RealSpaceData
from ..formats.records import Record
from ..jobs.folder import ATTRIBUTES, RESULT, write_record
from ..jobs.steps import INPUTS, STEPS
from .jobs import define_failures, link_to_states, single_command

#: The class of each output of each step.
_OUTPUTS: dict[str, dict[str, type[orm.Data]]] = {
    'build_model': {'result': ModelData},
    'search_gap': {'result': orm.Dict},
    'classify_model': {'phase': orm.Dict, 'invariants': TopologyData},
    'optimize_projections': {'result': OpfmResultData},
    'minimize_spread': {'result': WannierData},
    'functions_on_grids': {'result': RealSpaceData},
}


def refusal(error: InputError) -> ExitCode:
    """Return the exit code of a calcfunction that cannot use its input. Another machine may, so it is not cached."""
    return ExitCode(300, str(error), invalidates_cache=True)


def run_inline(step: str, **nodes: orm.Data | None) -> dict[str, orm.Data]:
    """Return the outputs of a step. This is the body of its calcfunction."""
    records = {name: _record_of(node) for name, node in nodes.items() if node is not None}
    return {name: output_node(step, name, record) for name, record in STEPS[step](**records).items()}


def output_node(step: str, name: str, record: Record) -> orm.Data:
    """Return the node of one output of a step."""
    node = _OUTPUTS[step][name]()
    if isinstance(node, RecordData):
        node.set_record(record)
    else:
        node.base.attributes.set_many(record.attributes)
    return node


def _attributes_of(node: orm.Data) -> dict[str, Any]:
    return node.figures if isinstance(node, RecordData) else node.base.attributes.all


def _array_names(node: orm.Data) -> list[str]:
    return node.get_arraynames() if isinstance(node, orm.ArrayData) else []


def _record_of(node: Any) -> Record:
    if isinstance(node, RecordData):
        return node.get_record()
    return Record(_attributes_of(node), {name: node.get_array(name) for name in _array_names(node)})


def _validate_step(value: orm.Str, _: Any) -> str | None:
    return None if value.value in STEPS else f'must be one of {", ".join(STEPS)}'


def validate_job(inputs: Any, ports: Any) -> str | None:
    """Return what is wrong with the code and the options of a step, which needs none if it runs inline."""
    return validate_calc_job(inputs, ports) if 'code' in inputs else None


class RecordCalculation(CalcJob):
    """A job of ``aiida-opfm-search``, which runs the `step` on the records of the other inputs."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the options and the exit codes."""
        super().define(spec)
        spec.input('metadata.options.parser_name', valid_type=str, default='opfm.search')
        spec.input('metadata.options.output_filename', valid_type=str, default='aiida.out')
        define_failures(spec)

    @classmethod
    def step_name(cls, inputs: Any) -> str:
        """Return the name of the step, given the inputs of the process or of its node."""
        raise NotImplementedError

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the attributes, and have the arrays copied straight from the repository."""
        root = Path(folder.abspath, INPUTS)
        cores = self.options.resources.get('num_cores_per_mpiproc') or 1
        write_record(root, Record({'step': self.step_name(self.inputs), 'cores': cores}, {}))
        calcinfo = single_command(self.inputs.code, [], self.options.output_filename)
        calcinfo.local_copy_list = []
        for name, node in self.inputs.items():
            if name == 'parent_folder':
                calcinfo.remote_symlink_list = [link_to_states(node)]
            elif isinstance(node, orm.Data) and name not in ('code', 'step', 'remote_folder'):
                (root / name).mkdir()
                (root / name / ATTRIBUTES).write_text(json.dumps(_attributes_of(node)))
                files = [f'{array}.npy' for array in _array_names(node)]
                calcinfo.local_copy_list += [(node.uuid, file, f'{INPUTS}/{name}/{file}') for file in files]
        calcinfo.retrieve_list = [self.options.output_filename]
        calcinfo.retrieve_temporary_list = [RESULT]
        return calcinfo


class StepCalculation(RecordCalculation):
    """Any heavy step as a job. It has the label, the inputs and the outputs of that step's calcfunction.

    A step that reads wavefunctions has no calcfunction. Its ``parent_folder`` is that of pw.x.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs and outputs."""
        super().define(spec)
        spec.input('step', valid_type=orm.Str, validator=_validate_step, help='The name of the calcfunction.')
        for ports in (spec.inputs, spec.outputs):
            ports.valid_type, ports.dynamic = orm.Data, True

    @classmethod
    def step_name(cls, inputs: Any) -> str:
        """Return the name of the step."""
        return str(inputs.step.value)

    def _build_process_label(self) -> str:
        return self.step_name(self.inputs)
