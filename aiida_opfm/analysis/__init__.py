"""Reading results: queries on the provenance graph, tables, plots and export."""

from .export import export_run
from .provenance import origin_of, runs_for_structure
from .queries import find_runs, run_summary
from .report import write_report

__all__ = ['export_run', 'find_runs', 'origin_of', 'run_summary', 'runs_for_structure', 'write_report']
