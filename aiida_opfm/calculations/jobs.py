"""What our CalcJobs share."""

from pathlib import PurePosixPath
from typing import Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo

from ..data.nodes import ProjectionsData
from ..jobs.folder import SAVE

SELECTION_HELP = 'The `bands` (first and last), `spinors` and `direct_gap`.'


def define_failures(spec: Any) -> None:
    """Define the exit codes with which any of our parsers can end."""
    for status, label, message in (
        (320, 'ERROR_CODE_STOPPED', 'The code stopped with an error: {reason}'),
        (321, 'ERROR_INTERRUPTED', 'The code did not finish: it did not start, or was killed, as at its wall time.'),
        (322, 'ERROR_DAMAGED_OUTPUT', 'The output cannot be used: {reason}'),
    ):
        spec.exit_code(status, label, message=message, invalidates_cache=True)


def define_plain_spin(spec: Any) -> None:
    """Define the ports by which a job that projects on pseudo-atomic orbitals gives those that a model needs."""
    spec.input('plain_spin', valid_type=orm.Bool, required=False, help='Also return `plain_projections`.')
    spec.output(
        'plain_projections',
        valid_type=ProjectionsData,
        required=False,
        help='The projections on real harmonics with spin up or down, not on orbitals of a total angular momentum.',
    )


def single_command(code: orm.AbstractCode, arguments: list[str], stdout: str | None = None) -> CalcInfo:
    """Return the plan of a job that runs one code once."""
    command = CodeInfo()
    command.code_uuid, command.cmdline_params, command.stdout_name = code.uuid, arguments, stdout
    calcinfo = CalcInfo()
    calcinfo.codes_info = [command]
    return calcinfo


def link_to_states(parent: orm.RemoteData) -> tuple[str, str, str]:
    """Return the link by which a job reads the states in the folder of a run of pw.x."""
    return parent.computer.uuid, str(PurePosixPath(parent.get_remote_path(), 'out', SAVE)), SAVE  # type: ignore[union-attr]
