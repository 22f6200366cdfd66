"""``launch`` and ``screen``: the commands that run DFT."""

import logging
from pathlib import Path
from typing import Any

import click

from . import options
from .command import NO_RUN, Answer, Command, load_node, load_storage


@click.command(cls=Command)
@click.argument('structure')
@options.WORK_CHAIN
@click.option('--daemon', is_flag=True, help="Submit to AiiDA's daemon, starting it if need be, and return at once.")
@click.option('--dry-run', is_flag=True, help='Print the choices that would be made, and run nothing.')
def launch(structure: str, daemon: bool, dry_run: bool, **given: Any) -> Answer:
    """Find the Wannier functions of a crystal.

    STRUCTURE is a CIF, POSCAR, extended XYZ, XSF or pw.x input file, or a node. It may also be a finished SCF or NSCF
    to go on from: a node, or a folder prefix.save. A run that was killed or has failed goes on from its last finished
    step. Any other run has its OPFM and Wannier90 steps repeated from its stored arrays.
    """
    import yaml

    from ..analysis.queries import run_summary
    from ..launch.builders import builder_for, describe_builder, unfolding_hint
    from ..launch.continuation import can_continue
    from ..launch.daemon import submit_to_daemon
    from ..launch.foreground import run_here
    from .progress import Progress
    from .text import printable

    load_storage()
    source = Path(structure) if Path(structure).exists() else load_node(structure, 'file or node')
    builder = builder_for(source, dry_run, **options.protocol_arguments(given))
    notes = list(builder.get('notes') or ())
    for line in filter(None, [*(f'Warning: {note}' for note in notes), unfolding_hint(builder)]):
        logging.getLogger('aiida_opfm').info('%s', printable(line))
    if dry_run:
        plan = describe_builder(builder)
        row = _planned_row(plan | {'warnings': notes})
        if 'volume' in plan:
            plan['volume'] = round(plan['volume'], 2)
        return Answer(row, yaml.safe_dump(plan, sort_keys=False, default_flow_style=None, allow_unicode=True).rstrip())
    if daemon:
        node = submit_to_daemon(builder)
        return Answer(run_summary(node), f'Submitted run {node.pk}. `aiida-opfm show {node.pk}` gives its result.')
    node = run_here(builder, Progress())
    if can_continue(node) and node.exit_status != 201:
        logging.getLogger('aiida_opfm').info(f'`aiida-opfm launch {node.pk}` goes on from the last finished step.')
    answer = Answer.of_run(run_summary(node))
    return Answer(answer.data, answer.text, 2) if node.exit_status == 201 else answer


@click.command(cls=Command)
@click.argument('source')
@click.option('--group', metavar='LABEL', help='The group that collects the runs.')
@click.option('--max-concurrent', type=click.IntRange(min=1), default=4, show_default=True, help='Runs at a time.')
@click.option('--retry-failed', is_flag=True, help='Run the entries again whose status is failed.')
@click.option('--dry-run', is_flag=True, help='Print what each crystal would cost, and run nothing.')
@options.WORK_CHAIN
def screen(
    source: str, group: str | None, max_concurrent: int, retry_failed: bool, dry_run: bool, **given: Any
) -> Answer:
    """Run many crystals on AiiDA's daemon.

    SOURCE is a folder of structure files, with its subfolders, or a group of structures. A crystal that is there twice
    is run once. Interrupt it whenever you like: the same command goes on where it stopped. Unless told otherwise it
    unfolds the overlaps by symmetry, checks the bands, and deletes the remote folders.
    """
    from ..analysis.queries import find_runs, load_group
    from ..core.errors import InputError
    from ..launch import screening
    from .text import cost_table, table

    if group is None and not dry_run:
        raise click.MissingParameter(param_hint="'--group'", param_type='option')
    load_storage()
    try:
        entries = Path(source) if Path(source).exists() else load_group(source)
    except InputError:
        raise InputError(f'`{source}` is neither a folder nor a group') from None
    arguments = options.protocol_arguments(given)
    if dry_run:
        rows = [_planned_row(plan) for plan in screening.describe_screen(entries, max_concurrent, **arguments)]
        total = _total_cost([row['estimate'] for row in rows if row['estimate']])
        return Answer({'group': group, 'finished': False, 'runs': rows, 'estimate': total}, cost_table(rows, total))
    try:
        results = screening.screen(
            entries, str(group), max_concurrent=max_concurrent, retry_failed=retry_failed, **arguments
        )
    except KeyboardInterrupt:
        message = 'Interrupted. The daemon finishes the runs that have started, and the same command starts the rest.'
        return Answer({'group': group, 'finished': False, 'runs': None}, message, 1)
    rows = find_runs(group=results)
    return Answer({'group': group, 'finished': True, 'runs': rows}, table(rows))


def _planned_row(plan: dict[str, Any]) -> dict[str, Any]:
    """Return the row of a dry run, which has the keys of a summary, the ``inputs`` and the ``estimate``."""
    from ..core.keys import KEYS

    blank: dict[str, Any] = NO_RUN | dict.fromkeys((*KEYS, 'inputs', 'estimate'))
    return blank | {key: plan[key] for key in blank.keys() & plan.keys()}


def _total_cost(estimates: list[dict[str, float]]) -> dict[str, float] | None:
    """Return the time of all runs together, and the most memory and disk that one of them takes."""
    combine: dict[str, Any] = {'core_minutes': sum, 'memory_gb': max, 'disk_gb': max}
    return {key: round(how(one[key] for one in estimates), 3) for key, how in combine.items()} if estimates else None
