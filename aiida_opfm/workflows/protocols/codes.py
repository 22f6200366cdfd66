"""Finding the codes that the user did not name."""

import os
import shutil
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import MissingEntryPointError
from aiida.plugins import CalculationFactory

from ...core.errors import InputError
from .overrides import load_code

#: The calculation of aiida-wannier90.
PLUGIN = 'wannier90.wannier90'
#: For each step, its executable and the plugins that its code may be set up for. `setup` uses the first.
CODES = {
    'pw': ('pw.x', 'quantumespresso.pw'),
    'pw2wannier90': ('pw2wannier90.x', 'quantumespresso.pw2wannier90', 'opfm.pw2wannier90'),
    'projwfc': ('projwfc.x', 'quantumespresso.projwfc', 'opfm.projwfc'),
    'wannier90': ('wannier90.x', 'opfm.wannier90', PLUGIN),
    'opfm': ('aiida-opfm-search', 'opfm.search'),
    'unfold': ('aiida-opfm-unfold', 'opfm.unfold'),
}


def installed_codes(step: str) -> list[orm.AbstractCode]:
    """Return the codes for a step that are not hidden and can be run, oldest first."""
    filters = {'attributes.input_plugin': {'in': list(CODES[step][1:])}}
    query = orm.QueryBuilder().append(orm.AbstractCode, filters=filters, tag='code').order_by({'code': 'id'})
    return [code for code in query.all(flat=True) if not code.is_hidden and can_run(code)]


def can_run(code: orm.AbstractCode) -> bool:
    """Return whether a code's computer is configured. One that came with an archive is not."""
    return code.computer is None or code.computer.is_configured


def choose_codes(named: Mapping[str, Any], steps: list[str]) -> dict[str, orm.AbstractCode]:
    """Return a code for each of the ``steps``: the one that is ``named``, or the only one on the others' computer."""
    for step in named.keys() - CODES.keys():
        raise InputError(f'there is no step `{step}` to take a code: choose from {", ".join(CODES)}')
    codes = {step: load_code(code) for step, code in named.items() if code is not None}
    for step in steps:
        if step not in codes:
            codes[step] = _only_code(step, next((code.computer for code in codes.values()), None))
    if len({code.computer.uuid for step, code in codes.items() if step.startswith('p') and code.computer}) > 1:
        raise InputError('pw.x, pw2wannier90.x and projwfc.x share their files: choose codes on one computer')
    for step, code in codes.items():
        if any(code.default_calc_job_plugin in CODES[other][1:] for other in CODES.keys() - {step}):
            raise InputError(
                f'{code.full_label} is set up for {code.default_calc_job_plugin}, not for {CODES[step][0]}'
            )
        if not can_run(code):
            raise InputError(f'the computer of {code.full_label} is not configured: see `verdi computer configure`')
        _check_plugin(code)
        _check_executable(code)
    return codes


def _only_code(step: str, computer: orm.Computer | None) -> orm.AbstractCode:
    found = [code for code in installed_codes(step) if computer is None or code.computer == computer]
    if len(found) > 1:
        labels = ', '.join(code.full_label for code in found)
        raise InputError(f'there are several codes for {CODES[step][0]}: choose one of {labels} with --{step}-code')
    if not found:
        place = '' if computer is None else f' on {computer.label}'
        raise InputError(
            f'there is no code for {CODES[step][0]}{place}: put it on the PATH and run `aiida-opfm setup`, '
            f'or make one with `verdi code create` for the plugin {CODES[step][1]}'
        )
    return found[0]


def _check_executable(code: orm.AbstractCode) -> None:
    """Refuse a local code whose executable is gone. Another computer is not contacted for this."""
    if type(code) is orm.InstalledCode and code.computer.transport_type == 'core.local':
        path = str(code.filepath_executable)
        if os.path.isabs(path) and shutil.which(path) is None:
            raise InputError(
                f'the executable {path} of the code {code.full_label} is missing: install it again, '
                f'or hide the code with `verdi code hide {code.pk}` and run `aiida-opfm setup`'
            )


def _check_plugin(code: orm.AbstractCode) -> None:
    """Refuse a code that needs aiida-wannier90 if that is not installed."""
    if code.default_calc_job_plugin == PLUGIN:
        try:
            CalculationFactory(PLUGIN)
        except MissingEntryPointError:
            raise InputError(
                f'the code {code.full_label} is set up for aiida-wannier90, which is not installed: '
                'install it, or use a code for the plugin opfm.wannier90'
            ) from None
