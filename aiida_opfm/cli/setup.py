"""``setup``."""

import re

import click

from .command import Answer, Command

_CURE = (
    'Install Quantum ESPRESSO and Wannier90 (on Debian or Ubuntu: apt install quantum-espresso wannier90), '
    'and run this again. `model` and `optimize` work without them.'
)


@click.command(cls=Command)
def setup() -> Answer:
    """Make what is missing for a first run.

    That is a SQLite profile, the computer localhost, a code for each executable on the PATH, and the demonstration
    pseudopotentials. What exists is left alone, so this is safe to repeat.
    """
    from ..core.errors import InputError
    from ..installation import set_up

    name = click.get_current_context().meta.get('profile')
    if name is not None and not re.fullmatch(r'\w[\w.-]*', name):
        raise InputError(f'`{name}` cannot name a profile: use letters, digits, dots, dashes and underscores')
    report = set_up(name)
    lines = [f'{state:<9}{item}' for state in ('existing', 'created', 'missing') for item in report[state]]
    if report['missing']:
        lines.append(_CURE)
    return Answer(report, '\n'.join(lines))
