"""The report of a run or of a group: one HTML file that needs no network."""

from .document import write_report

__all__ = ['write_report']
