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

    #: A density from scalar states moves a level by up to this much, which spinors on that density cannot show.
    scalar_density: float = 0.02
    #: Before spinors have checked it, the added coupling is trusted to this much.
    unchecked_coupling: float = 0.2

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

    #: On a mesh, time reversal is broken if Kramers partners differ by more in their Wilson phase, or in energy.
    phase_splitting: float = 0.05
    energy_splitting: float = 0.01
    #: In fitted bands they may differ by half of the gap, which cannot invert it, up to this much.
    fitted_splitting: float = 0.1

    #: A model that breaks a symmetry by less than this share of its gap has it, whatever the cause.
    negligible: float = 0.05
    #: Noise is less than the first share of the gap, or than the second of the width of the bands around it.
    noise_of_gap: float = 0.25
    noise_of_width: float = 0.02
    #: Below this share of that width it is the rounding of a file.
    rounding: float = 1e-6
    #: A breaking is meant if H keeps some rotation better by this factor.
    far_better: float = 300.0
    #: So it is if the first share of its square lies on the sites; or the second, and a rotation is kept better.
    on_site: float = 0.95
    mostly_on_site: float = 0.6
    #: The fault is in the orbitals if the bands show less than this share of a breaking.
    shown_by_bands: float = 0.2
    #: An operator then still serves if it maps the occupied states on each other with no singular value below this.
    operator_overlap: float = 0.5

    #: With time reversal, a converged θ/π of functions on their mesh is this near to ν₀.
    mesh_theta: float = 0.05
    #: Where a symmetry fixes θ/π at 0 or 1, its integral and its error must together come this near to one of them.
    fixed_theta: float = 0.3
    #: With no such symmetry in sight, a θ/π this near to 1 is a sign of one that was missed.
    suspect_theta: float = 0.02

    def splitting(self, gap: float) -> float:
        """Return how far Kramers partners may differ on a mesh, in bands with this gap."""
        return max(self.energy_splitting, min(gap / 2, self.fitted_splitting))


TOLERANCES = Tolerances()
