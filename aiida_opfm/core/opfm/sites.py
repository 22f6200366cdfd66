"""Where orbitals sit, measured from their projections."""

import numpy as np

from ..bloch import Overlaps
from ..errors import InputError
from ..lattice.crystal import atoms_at, shortest_images
from ..numerics.linalg import Array
from ..wannier.spread import centred_phases, diagonal_links

#: Projections that keep less than this share of their norm from one k-point to the next are in another gauge.
_MIN_COHERENCE = 0.25
#: Without atoms, measured centres closer than this, in Å, are one site.
_SAME_SITE = 0.6


def measure_centres(overlaps: Overlaps, projections: Array) -> Array:
    """Return the centre of each orbital's part in the bands: -Σ_b w_b b arg Σ_k [A(k)† m(k,b) A(k+b)]_ii."""
    sums = diagonal_links(overlaps, projections).sum(axis=1, keepdims=True)
    norm = np.vdot(projections, projections).real
    if norm == 0:
        raise InputError('the projections are all zero: compute them again')
    if abs(sums).sum(axis=(1, 2)).max() < _MIN_COHERENCE * norm:
        raise InputError(
            'the projections and the overlaps do not describe the same Bloch states: their phases are unrelated. '
            'Compute both from the same wavefunctions'
        )
    crystal = overlaps.crystal
    return centred_phases(overlaps.mesh, sums, crystal.positions.mean(axis=0) if crystal.symbols else None)[0]


def assign_sites(overlaps: Overlaps, centres: Array) -> tuple[Array, tuple[str, ...]]:
    """Move each measured centre to the nearest image of an atom, and return the sites and the atoms' symbols."""
    crystal = overlaps.crystal
    if crystal.symbols:
        atoms, sites = atoms_at(crystal, centres, share=np.inf)
        return sites, tuple(crystal.symbols[atom] for atom in atoms)
    vectors = shortest_images(centres - centres[:, None], crystal.cell)
    first = (np.linalg.norm(vectors, axis=-1) < _SAME_SITE).argmax(axis=1)
    return centres + vectors[np.arange(len(centres)), first], tuple(f'site {index + 1}' for index in first)
