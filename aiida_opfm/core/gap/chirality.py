"""The Berry flux out of an ellipsoid, as the winding of the Berry phase of its meridians.

Around a node of charge n the gap grows as kⁿ in some directions and as k in others, so nearly all of the flux passes
through a thin band. So the meridians are divided where the states turn fast, and more are put where the phase does.
"""

import numpy as np

from ..numerics.linalg import Array, dagger
from .direct_gap import DirectGap

#: The meridians at first, and the steps along each.
_MERIDIANS, _STEPS = 12, 6
#: Neighbouring states overlap at least this well, and the phases of neighbouring meridians differ by at most this.
_LINK, _TURN = 0.9, np.pi / 4
#: The most halvings of a step, and the most meridians.
_HALVINGS, _MOST_MERIDIANS = 24, 200


def chern_number(direct_gap: DirectGap, centre: Array, axes: Array) -> int | None:
    """Return the flux of the occupied bands over 2π, or ``None`` if the bands seem to touch on the ellipsoid.

    :param axes: its half axes as rows. The last one points to a pole.
    """
    poles = direct_gap.occupied_states(centre + np.outer([1, -1], axes[2]))
    azimuths, phases = np.empty(0), np.empty(0)
    new = 2 * np.pi * np.arange(_MERIDIANS) / _MERIDIANS
    while len(azimuths) + len(new) <= _MOST_MERIDIANS:
        for azimuth in new:
            radial = np.cos(azimuth) * axes[0] + np.sin(azimuth) * axes[1]
            if (phase := _berry_phase(direct_gap, centre, np.array([axes[2], radial]), poles)) is None:
                return None
            place = np.searchsorted(azimuths, azimuth)
            azimuths, phases = np.insert(azimuths, place, azimuth), np.insert(phases, place, phase)
        turns = np.angle(np.exp(1j * (np.roll(phases, -1) - phases)))
        new = (azimuths + np.diff(azimuths, append=2 * np.pi) / 2)[abs(turns) > _TURN]
        if not len(new):
            return round(np.sign(np.linalg.det(axes)) * turns.sum() / (2 * np.pi))
    return None


def _berry_phase(direct_gap: DirectGap, centre: Array, axes: Array, poles: Array) -> float | None:
    """Return the phase of the product of the overlaps along half an ellipse, between the states at the ``poles``."""

    def states_at(angles: Array) -> Array:
        return direct_gap.occupied_states(centre + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes)

    step, phase = np.pi / _STEPS, 0.0
    starts = step * np.arange(_STEPS)
    inner = states_at(starts[1:])
    bras, kets = np.concatenate([poles[:1], inner]), np.concatenate([inner, poles[1:]])
    for _ in range(_HALVINGS):
        links = np.linalg.det(dagger(bras) @ kets)
        weak = abs(links) < _LINK
        phase += np.angle(links[~weak]).sum()
        if not weak.any():
            return phase
        step, starts = step / 2, starts[weak]
        middles = states_at(starts + step)
        starts = np.r_[starts, starts + step]
        bras, kets = np.concatenate([bras[weak], middles]), np.concatenate([middles, kets[weak]])
    return None
