"""Reading results: queries on the provenance graph, tables, plots, reports and export."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .export import export_run
    from .provenance import origin_of, runs_for_structure
    from .queries import find_runs, run_summary
    from .report import write_report

__all__ = ['export_run', 'find_runs', 'origin_of', 'run_summary', 'runs_for_structure', 'write_report']


def __getattr__(name: str) -> Any:
    """Load each function when it is asked for: a query need not wait for matplotlib, nor a model's plot for AiiDA."""
    if name not in __all__:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    if name == 'write_report':
        from .report import write_report

        return write_report
    from . import export, provenance, queries

    return (vars(export) | vars(provenance) | vars(queries))[name]


def __dir__() -> list[str]:
    return [*globals(), *__all__]
