"""Reading results: queries on the provenance graph, tables, plots, reports and export."""

from typing import TYPE_CHECKING

from .. import _lazy_names

if TYPE_CHECKING:
    from .export import export_run
    from .provenance import origin_of, runs_for_structure
    from .queries import find_runs, run_summary
    from .report import write_report

__all__ = ['export_run', 'find_runs', 'origin_of', 'run_summary', 'runs_for_structure', 'write_report']

# A query need not wait for matplotlib, nor a model's plot for AiiDA.
__getattr__, __dir__ = _lazy_names(
    __name__,
    export_run='.export',
    find_runs='.queries',
    origin_of='.provenance',
    run_summary='.queries',
    runs_for_structure='.provenance',
    write_report='.report',
)
