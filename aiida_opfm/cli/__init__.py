"""The command line. Its modules import the rest of the package only when a command runs, so that help is quick."""

import gc
import os
import sys

import click
from aiida.cmdline.groups import VerdiCommandGroup
from aiida.cmdline.params.options import PROFILE, VERBOSITY

from .. import __version__
from .dft import launch, screen
from .method import model, optimize
from .report import report
from .results import export, list_runs, plot, show
from .setup import setup
from .surface import surface

_HELP = """Maximally localised Wannier functions, with no starting guess.

The exit status is 0 if the result is localized, 2 for bad input, and 1 otherwise."""
#: With Python's default, looking for garbage among the objects of AiiDA's imports takes a quarter of the start-up.
_OBJECTS_PER_COLLECTION = 50_000
_SHARED = {
    'cls': VerdiCommandGroup,
    'commands': [setup, launch, optimize, model, surface, screen, list_runs, show, plot, report, export],
    'context_settings': {'help_option_names': ['--help', '-h']},
    'help': _HELP,
}


@click.group('opfm', **_SHARED)  # type: ignore[call-overload]
def verdi_group() -> None:
    """Mount the commands as ``verdi data opfm``."""


@click.group('aiida-opfm', **_SHARED)  # type: ignore[call-overload]
@PROFILE(type=str, default=None, cls=click.Option)
@VERBOSITY()
@click.version_option(__version__, message='aiida-opfm %(version)s')
@click.pass_context
def root(context: click.Context, profile: str | None) -> None:
    """Note the profile. Only the commands that need it load it, and `setup` may have to make it."""
    context.meta['profile'] = profile


def main() -> None:
    """Run ``aiida-opfm``. The daemon and `setup` find their programs beside it, also if that is not on the PATH."""
    scripts = os.path.dirname(sys.executable)
    if scripts not in os.environ.get('PATH', '').split(os.pathsep):
        os.environ['PATH'] = os.pathsep.join([scripts, os.environ.get('PATH', os.defpath)])
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        root()
    finally:
        gc.freeze()  # Or else the interpreter would search all objects for garbage once more as it ends.
