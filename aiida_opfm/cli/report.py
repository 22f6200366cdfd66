"""``report``: a run or a group as one HTML file."""

from pathlib import Path

import click

from .command import Answer, Command, load_node, load_storage


@click.command(cls=Command)
@click.argument('pk', required=False)
@click.option('--group', metavar='LABEL', help='All runs in this group, in place of one run.')
@click.option(
    '--out',
    type=click.Path(path_type=Path),
    metavar='FILE.html',
    help='The file to write.  [default: opfm-PK-report.html or opfm-LABEL-report.html]',
)
def report(pk: str | None, group: str | None, out: Path | None) -> Answer:
    """Write a run or a group as one HTML page.

    PK is the PK, UUID or label of the run, or of one of its steps or results. The page needs no network and no server.
    """
    from ..analysis.queries import load_group
    from ..analysis.report import write_report
    from ..core.errors import InputError

    if (pk is None) == (group is None):
        raise InputError('give either one run, as in `report 219`, or a group, as in `report --group my-screen`')
    load_storage()
    path = str(write_report(load_node(str(pk), 'run') if group is None else load_group(group), out))
    return Answer({'files': [path]}, path)
