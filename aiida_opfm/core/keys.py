"""The JSON keys of a summary, with the label and the unit under which each is shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Key:
    """One entry of a summary.

    :param topic: the heading under which it is shown.
    :param label: what it is called under that heading.
    :param digits: the format of a number, as in an f-string.
    """

    name: str
    topic: str
    label: str
    unit: str = ''
    digits: str = ''

    def number(self, value: Any) -> str:
        """Return a value without its label and unit."""
        return format(value, self.digits)

    def text(self, value: Any) -> str:
        """Return a value with its label and unit, as in ``indirect 0.581 eV``."""
        return f'{self.label} {self.number(value)} {self.unit}'.strip()


#: In the order of the columns of ``list --csv``, so a new key goes at the end. One that does not apply is ``None``.
KEYS = {
    key.name: key
    for key in (
        Key('status', 'verdict', 'status'),
        Key('message', 'verdict', 'reason'),
        Key('warnings', 'verdict', 'warning'),
        Key('formula', 'crystal', 'formula'),
        Key('elements', 'crystal', 'elements'),
        Key('mesh', 'bands', 'mesh'),
        Key('spinors', 'bands', 'spinors'),
        Key('bands', 'bands', 'bands'),
        Key('num_wann', 'bands', 'functions'),
        Key('direct_gap', 'mesh gaps', 'direct', 'eV', '.3f'),
        Key('indirect_gap', 'mesh gaps', 'indirect', 'eV', '.3f'),
        Key('orbitals', 'search', 'set'),
        Key('num_orbitals', 'search', 'orbitals'),
        Key('lagrange', 'search', 'λ =', '', 'g'),
        Key('lagrangian', 'search', 'Lagrangian', 'Å²', '.4f'),
        Key('num_starts', 'search', 'starts'),
        Key('num_agreed', 'search', 'starts that agree'),
        Key('omega_i', 'spread', 'Ω_I', 'Å²', '.4f'),
        Key('omega_0', 'spread', 'after OPFM', 'Å²', '.4f'),
        Key('omega_final', 'spread', 'final', 'Å²', '.4f'),
        Key('mean_overlap_deviation', 'overlap s', 'mean |s-1|²', '', '.4f'),
        Key('min_singular_value', 'overlap s', 'least singular value', '', '.4f'),
        Key('z2', 'topology', 'Z₂ ='),
        Key('chern', 'topology', 'Chern'),
        Key('topology_reason', 'topology', ''),
        Key('max_flux', 'evidence', 'largest flux', 'rad', '.2f'),
        Key('min_link', 'evidence', 'least overlap', '', '.2f'),
        Key('kramers_splitting', 'evidence', 'Kramers splitting', 'rad', '.1e'),
        Key('theta_over_pi', 'θ', 'θ', 'π', '.3f'),
        Key('theta_converged', 'θ', 'converged'),
        Key('band_error_mean', 'band error', 'mean', 'eV', '.4f'),
        Key('band_error_max', 'band error', 'largest', 'eV', '.4f'),
        Key('path_gap', 'mesh gaps', 'direct on the path', 'eV', '.3f'),
        Key('space_group', 'cell', 'space group'),
        Key('volume', 'cell', 'volume', 'Å³', '.2f'),
        Key('pseudo_family', 'cell', 'pseudopotentials'),
        Key('overlaps_from', 'bands', 'overlaps from'),
        Key('model_orbitals', 'model', 'orbitals'),
        Key('model_error', 'model', 'error', 'eV', '.4f'),
        Key('model_error_max', 'model', 'largest', 'eV', '.4f'),
        Key('phase', 'phase', 'phase'),
        Key('phase_reason', 'phase', ''),
        Key('minimum_gap', 'direct gap', 'direct gap', 'eV', '.4f'),
        Key('gap_kpoint', 'direct gap', 'at'),
        Key('gap_from', 'direct gap', 'from'),
        Key('nodes', 'nodes', 'nodes'),
        Key('mirror_chern', 'symmetry', 'mirror Chern'),
        Key('z4', 'symmetry', 'z₄ ='),
        Key('parities', 'symmetry', 'odd states'),
        Key('fermi_energy', 'model', 'Fermi level', 'eV', '.3f'),
        Key('band_gap', 'band gap', 'band gap', 'eV', '.4f'),
        Key('gap_bound', 'direct gap', 'proven above', 'eV', '.4f'),
        Key('symmetry_error', 'symmetry', 'symmetry missed by', 'eV', '.4f'),
        Key('axion', 'symmetry', 'axion'),
        Key('soc_from', 'coupling', 'from'),
        Key('soc_error', 'coupling', 'error', 'eV', '.4f'),
        Key('magnetic_group', 'cell', 'magnetic group'),
        Key('moments', 'moments', 'moments', 'μB', '.2f'),
        Key('model_mesh', 'model', 'mesh'),
    )
}


def least_gap(summary: Mapping[str, Any]) -> float | None:
    """Return the best figure that a run has for its direct gap. Without a ``minimum_gap`` it is the one on the mesh."""
    return summary['direct_gap'] if summary['minimum_gap'] is None else summary['minimum_gap']
