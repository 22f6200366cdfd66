"""The tolerances that decide a verdict. Those that only steer a search stand beside that search."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """Energies are in eV, and phases and fluxes in rad."""

    #: Computed levels closer than this cannot be told from degenerate ones.
    touching: float = 1e-4
    #: Bands closer than this are not isolated: no mesh that DFT can afford resolves their Wannier functions.
    isolated: float = 0.01
    #: A crystal whose occupied bands reach further than this into the empty ones is a metal.
    metal_overlap: float = 1.0

    #: A model's gap is in doubt below this many times the largest error that the model has shown.
    doubt: float = 3.0
    #: It agrees with the gap of DFT within this factor.
    agreement: float = 2.0
    #: Where the bands of DFT touch, a gap in the model below this share of its largest error is noise.
    opened_node: float = 0.1

    #: A plaquette's flux is known only modulo 2π, and a nearly closed gap inside one gives it about π.
    flux: float = math.pi / 2
    #: Two spins can each take about π and cancel in the total, so each eigenphase of a plaquette has its own limit.
    state_flux: float = 2 * math.pi / 3
    #: With inversion symmetry that cannot mislead, and only a flux nearer to π is a sign that the bands touch.
    paired_flux: float = 0.85 * math.pi
    #: Below this singular value of an overlap, some state at one k-point is missing at the next.
    link: float = 0.15
    #: Z₂ rests on half of the zone, and is wrong sooner than a Chern number, unless inversion symmetry fixes it.
    z2_link: float = 0.4

    #: Time reversal is broken if Kramers partners differ by more in the phase of a Wilson loop, or in energy.
    phase_splitting: float = 0.05
    energy_splitting: float = 0.01
    #: At the edges of the gap H may break a symmetry of the crystal by this much, and by this share of the gap there.
    breaking: float = 0.01
    breaking_share: float = 0.25
    #: An H that breaks a symmetry of its sites by less than this may be meant to have it.
    nearly_symmetric: float = 0.1

    #: With time reversal, a converged θ/π is this near to ν₀: that of a model, and that of functions on their mesh.
    theta: float = 0.1
    mesh_theta: float = 0.05

    def splitting(self, gap: float) -> float:
        """Return how far Kramers partners may differ in fitted bands: half of their gap cannot invert them."""
        return max(self.energy_splitting, min(gap / 2, self.nearly_symmetric))


TOLERANCES = Tolerances()
