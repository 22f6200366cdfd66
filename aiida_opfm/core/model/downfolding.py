"""A smaller model with the same bands near the gap, by Löwdin's partitioning (J. Chem. Phys. 19, 1396).

Write H = [[A, B], [B†, D]], with A between the near orbitals and D between the far ones. If no level of D is near λ,
H has as many levels below λ as D and S(λ) = A - B (D - λ)⁻¹ B† have together (Haynsworth's inertia formula). The
smaller model is A - B (D₀ - E)⁻¹ B†, with D₀ the part of D on the sites, and E in the gap. It differs from S(λ) by

    B (D - λ)⁻¹ (D - D₀ - λ + E) (D₀ - E)⁻¹ B†,

so no level of it is further than the norm of that from its own in H. The far orbitals below the gap are a complete set
of atomic orbitals, and add nothing to any invariant.
"""

import itertools

import numpy as np

from ..numerics.linalg import Array, dagger
from ..numerics.threads import serial_blas
from .bounds import level_bounds, norm_bound
from .hamiltonian import Hamiltonian, on_site, summed
from .orbitals import Orbitals
from .tight_binding import TightBindingModel, changed

#: A model of no more orbitals than this is cheap as it is.
_SMALL = 16
#: The orbitals are parted at one of this many widest steps in their distance from the gap.
_STEPS = 4
_SAMPLES = 6


@serial_blas
def without_far_orbitals(model: TightBindingModel, tolerance: float = 0.01) -> tuple[TightBindingModel, float]:
    """Return a model with fewer orbitals, and a bound in eV on the error of all its levels; or else the model and 0.

    Its direct gap is within twice that bound of the model's at every k, and if it is wider both have the same topology.

    :param tolerance: the largest bound that is acceptable. Orbitals with no hoppings to the near ones cause no error.
    """
    if len(model.centres) <= _SMALL:
        return model, 0.0
    samples = model.hamiltonian.at(np.random.default_rng(0).random((_SAMPLES, 3)))
    edges = np.linalg.eigvalsh(samples)[:, model.occupied - 1 : model.occupied + 1]
    middle = float(edges[np.diff(edges).argmin()].mean())
    heights = on_site(model.hamiltonian).diagonal().real - middle
    distances = np.sort(abs(heights))
    for step in np.sort(np.diff(distances).argsort()[-_STEPS:]):
        far = abs(heights) > distances[step]
        occupied = model.occupied - np.count_nonzero(far & (heights < 0))
        if not (far.any() and 0 < occupied < np.count_nonzero(~far) and _keeps_whole(model.orbitals, far)):
            continue
        if _least_error(samples, far, heights, middle) > tolerance:
            continue
        hamiltonian, error = _folded(model, far, heights[far] < 0, middle, tolerance)
        if error <= tolerance:
            orbitals = _kept(model.orbitals, ~far)
            return changed(model, hamiltonian=hamiltonian, orbitals=orbitals, occupied=int(occupied)), error
    return model, 0.0


def _keeps_whole(orbitals: Orbitals, far: Array) -> bool:
    """Return whether no shell and no pair of spins has both near and far orbitals."""
    spins = orbitals.spins
    channels = [np.arange(len(far))] if spins is None else [np.flatnonzero(spins == sign) for sign in (1, -1)]
    paired = min(map(len, channels))
    if (far[channels[0][:paired]] != far[channels[-1][:paired]]).any():
        return False
    return not any((np.diff(far[channel]) & (orbitals.harmonics[channel[1:]] > 0)).any() for channel in channels)


def _least_error(samples: Array, far: Array, heights: Array, middle: float) -> float:
    """Return about the least that the bound can be, from H at a few k-points. It spares most models the real work."""
    reach = abs(np.linalg.eigvalsh(samples[:, ~far][..., ~far]) - middle).max()
    coupling, distance = np.linalg.norm(samples[:, ~far][..., far], 2, axis=(1, 2)).max(), abs(heights[far]).min()
    return float(coupling**2 * reach / distance**2) if reach < distance else np.inf


def _folded(
    model: TightBindingModel, far: Array, deep: Array, middle: float, tolerance: float
) -> tuple[Hamiltonian, float]:
    """Return the Hamiltonian of the near orbitals, and a bound on its error that holds if it is within the tolerance.

    :param deep: which of the far orbitals lie below the gap, whose ``middle`` is E.
    """
    cells, hoppings, centres = model.hamiltonian.cells, model.hamiltonian.hoppings, model.centres[far]
    near, couplings, outer = (hoppings[:, one][..., other] for one, other in ((~far, ~far), (~far, far), (far, far)))
    same_site = np.linalg.norm(centres[:, None] - centres, axis=-1) < 1e-6
    on_sites = np.reshape(~cells.any(axis=1), (-1, 1, 1)) & same_site
    constant = (outer * on_sites).sum(axis=0)
    width = norm_bound(Hamiltonian(cells, outer * ~on_sites))
    # By Cauchy's interlacing, hoppings between the deep and the high orbitals only push their levels further apart.
    below = np.linalg.eigvalsh(constant[np.ix_(deep, deep)]).max(initial=-np.inf)
    above = np.linalg.eigvalsh(constant[np.ix_(~deep, ~deep)]).min(initial=np.inf)
    if not below + width < middle < above - width:
        return model.hamiltonian, np.inf

    hamiltonian, coupling, coupled = Hamiltonian(cells, near), 0.0, couplings.any(axis=(1, 2))
    if coupled.any():
        starts, couplings = cells[coupled], couplings[coupled]
        coupling = norm_bound(_product(starts, couplings, couplings))
        second = _product(starts, couplings @ np.linalg.inv(constant - middle * np.eye(len(deep))), couplings)
        hamiltonian = summed(np.vstack([cells, second.cells]), np.concatenate([near, -second.hoppings]))
    lowest, highest = np.add(level_bounds(hamiltonian), (-tolerance, tolerance))
    distance = min(lowest - below, above - highest) - width
    if distance <= 0:
        return model.hamiltonian, np.inf
    detuning = width + max(middle - lowest, highest - middle)
    return hamiltonian, float(coupling * detuning / (distance * min(middle - below, above - middle)))


def _product(cells: Array, left: Array, right: Array) -> Hamiltonian:
    """Return L(k) R(k)†, for two Fourier series of rectangular matrices on the same ``cells``."""
    differences, places = np.unique((cells[:, None] - cells).reshape(-1, 3), axis=0, return_inverse=True)
    hoppings, adjoints = np.zeros((len(differences), left.shape[1], left.shape[1]), dtype=complex), dagger(right)
    for matrix, targets in zip(left, places.reshape(len(cells), -1), strict=True):
        np.add.at(hoppings, targets, matrix @ adjoints)
    return Hamiltonian(differences, hoppings)


def _kept(orbitals: Orbitals, near: Array) -> Orbitals:
    labels = tuple(itertools.compress(orbitals.labels, near))
    spins = None if orbitals.spins is None else orbitals.spins[near]
    indices = orbitals.atoms[near], orbitals.momenta[near], orbitals.harmonics[near]
    return Orbitals(orbitals.centres[near], labels, spins, *indices)
