"""The check that the operations are symmetries of the computed states."""

import numpy as np

from ..errors import SymmetryError
from ..numerics.linalg import Array
from ..symmetry.space_group import Operation
from .waves import ComputedStates

#: The largest defect that is accepted, in eV. Unconverged states and the FFT grid cause a small one.
MAX_DEFECT = 2e-3


def check_symmetry(states: ComputedStates, points: Array, bands: range) -> float:
    """Return the largest `defect`, in eV, of the ``bands`` at the computed ``points``, or raise `SymmetryError`.

    Each point is tested with every operation that leaves it in place. At Γ those are all, time reversal included.
    """
    largest, matrices = 0.0, states.operations.on_kpoints
    for point in points:
        kpoint, energies = states.kpoints[point], states.energies[point]
        moves = kpoint @ matrices - kpoint
        little_group = np.flatnonzero(abs(moves - np.rint(moves)).max(axis=1) < 1e-6)[1:]
        if len(little_group) == 0:
            continue
        waves = states.read(point, range(len(energies)))
        selected = waves.of_bands(bands)
        for number in little_group:
            operation = states.operations[number]
            found = defect(waves.overlap(selected.image(operation)), energies, bands)
            if not found <= MAX_DEFECT:
                where = ', '.join(f'{value + 0:.4g}' for value in kpoint.round(6))
                raise SymmetryError(
                    f'{_describe(operation)} is not a symmetry of the states at k = ({where}): '
                    f'it misses by {1000 * found:.1f} meV, and {1000 * MAX_DEFECT:g} meV are accepted'
                )
            largest = max(largest, found)
    return largest


def defect(overlaps: Array, energies: Array, bands: range) -> float:
    """Return how far, in eV, the image gψ_n of any of the ``bands`` is from an eigenstate with the energy E_n.

    With p_mn = |⟨ψ_m|gψ_n⟩|², that is Σ_m p_mn |E_m - E_n| + (1 - Σ_m p_mn) (E_last - E_n), a lower bound on
    ⟨gψ_n| |H - E_n| |gψ_n⟩. The second term is the weight in bands that were not computed. It vanishes for a
    multiplet that the last band cuts, so such a multiplet raises no alarm.

    :param overlaps: ⟨ψ_m|gψ_n⟩, shape (computed bands, selected bands).
    :param energies: those of all the computed bands.
    """
    weights = abs(overlaps) ** 2
    distances = abs(energies[:, None] - energies[bands])
    return float(((weights * distances).sum(axis=0) + abs(1 - weights.sum(axis=0)) * distances[-1]).max())


def _describe(operation: Operation) -> str:
    parts = []
    if operation.translations.any() or not np.array_equal(operation.rotations, np.eye(3)):
        translation = (operation.translations.round(4) + 0).tolist()
        parts.append(f'the rotation {operation.rotations.tolist()} with the translation {translation}')
    if operation.reversals:
        parts.append('time reversal')
    return ' times '.join(parts)
