"""Reading results: queries on the provenance graph, tables, plots, reports and export."""

from typing import TYPE_CHECKING, Any

from .export import export_run
from .provenance import origin_of, runs_for_structure
from .queries import find_runs, run_summary

if TYPE_CHECKING:
    from .report import write_report

__all__ = ['export_run', 'find_runs', 'origin_of', 'run_summary', 'runs_for_structure', 'write_report']


def __getattr__(name: str) -> Any:
    """Load `write_report` only when it is asked for, so that a query need not wait for matplotlib."""
    if name != 'write_report':
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    from .report import write_report

    return write_report
