"""Why a phase is what it is, or why an invariant is withheld, in the words that the user reads."""

from enum import Enum
from typing import Any

_FINER = 'use a finer mesh'
_BETTER = f'{_FINER}, which gives a better model'
_NO_Z2 = 'Z₂ does not apply: '
_NARROW = 'the model has a gap of {gap} and errors up to {error}'


class Reason(Enum):
    """Calling one with its values gives its sentence."""

    HALF_FILLED = '{occupied} occupied bands fill half of a Kramers pair, so this is a metal'
    OVERLAP = 'the bands reach {overlap:.2f} eV into the next ones, so this is a metal'
    METAL_UNEXAMINED = 'Its direct gap is unchecked: for that, and its nodes or indices, give --metal-indices'
    NO_FERMI_LEVEL = 'the bands reach {overlap:.2f} eV into the next ones, so no Fermi level lies in their gap'

    MESH_ALONE = 'from the mesh alone, which sees neither a node between its points nor a crystalline phase'
    TOUCH_ON_MESH = 'the bands touch at a computed k-point'
    NARROW_ON_MESH = 'a mesh cannot tell whether a gap of {gap:.1f} meV closes nearby: a model can (--model)'
    NOT_ISOLATED = 'the bands touch their neighbours (direct gap {gap:.1e} eV)'
    ONE_POINT = f'the mesh has one point along a direction that crosses no vacuum: {_FINER}'
    TWO_POINTS = f'two k-points along a direction enclose no flux: {_FINER}'
    DISCONNECTED = 'the neighbours in the overlaps do not connect the mesh'
    LARGE_FLUX = f'one plaquette holds a Berry flux of {{flux:.2f}}π, so the bands may touch inside it: {_FINER}'
    WEAK_LINK = (
        f'neighbouring k-points have an overlap of only {{link:.2f}}, so the bands may touch between them: {_FINER}'
    )
    WEAK_LINK_FOR_Z2 = (
        f'neighbouring k-points have an overlap of only {{link:.2f}}, which is too little for Z₂: {_FINER}'
    )
    BY_PARITY = 'Z₂ holds by inversion symmetry if the gap is open, but {doubt}'
    ODD_MESH = 'Z₂ needs an even mesh through Γ'

    SOC_NARROW = 'a gap of {gap:.0f} meV is under the {margin:.0f} meV that an error of {error:.0f} meV calls for'
    SOC_NODE = 'the bands touch, and no symmetry holds that node firmly enough'
    SOC_ORDER = (
        'the bands touch {distance:.0f} meV from another level, and an error of {error:.0f} meV calls for {margin:.0f}'
    )
    SOC_NEARLY_METAL = 'the bands overlap by {overlap:.2f} eV, which is within {margin:.0f} meV of making it a metal'

    COLLAPSED = 'the moments of the atoms {atoms} have collapsed'
    TURNED = 'the moments of the atoms {atoms} have turned by up to {angle:.0f}°'
    SPINS_CROSS = 'the bands of the two spins cross, so this is a metal'

    FEW_DIMENSIONS = 'these invariants need two or three periodic directions'
    ODD_BANDS = 'Z₂ needs Kramers pairs, and {bands} bands are an odd number'
    NO_SPINORS = 'Z₂ needs spinors in Kramers pairs'
    CHERN_NUMBER = _NO_Z2 + 'time reversal is broken, as the Chern number shows'
    UNPAIRED = _NO_Z2 + 'time reversal is broken (partners differ by {splitting})'
    MAGNET = _NO_Z2 + 'time reversal is broken by the moments'
    OTHER_PAIRS = _NO_Z2 + 'the bands come in pairs, but not by a time reversal that squares to -1'
    NEARLY_PAIRED = (
        'Kramers partners differ by {splitting:.0f} meV, against a gap of {gap:.3f} eV: '
        'Z₂ is that of the nearest bands with time reversal'
    )
    PAIRS_UNCLEAR = (
        'the bands come in Kramers pairs, but their Wannier centres are split by {splitting:.2f} rad, too much to tell '
        'which are partners'
    )
    CHERN_CHANGES = 'the Chern number changes from plane to plane, as in a Weyl semimetal: {cure}'
    STRONG_INDEX_CHANGES = (
        'the three pairs of planes disagree about the strong Z₂ index, as in a Weyl semimetal: {cure}'
    )
    UNRESOLVED = '{cause}, so the bands may touch: look at them near the least gap'
    CONFLICT = (
        '{conflicts}. The bands may touch where the search for the gap did not look, or the model may keep its '
        'symmetry too poorly. Look at its bands, or make it from a finer mesh'
    )
    MESH_DIFFERS = f'the {{name}} is {{model}} from the model, and {{mesh}} from the overlaps on the mesh: {_BETTER}'
    THETA_DIFFERS = f'θ is {{theta:.2f}}π, while Z₂ is {{z2}}: the gap may close unseen, so {_BETTER}'

    GAP_IN_NOISE = (
        'the gap of {gap} is less than the {noise} by which the model misses the symmetry of its atoms, and may be '
        'due to that: symmetrise the model, or make a more accurate one'
    )
    NOISE_EXCEEDS_GAP = (
        'the model misses its symmetry by {error}, which is taken for noise, and could have inverted the gap of {gap} '
        'that its symmetrised form has: make a more accurate model, or judge that form (export --model --symmetrized)'
    )
    GAP_UNSETTLED = f'{_NARROW}, and pw.x has not settled whether that gap is open: {_BETTER}'
    GAPS_DIFFER = f'{_NARROW}, while pw.x has {{computed}}, so the bands may be inverted in only one: {_BETTER}'
    NODE_IN_DFT = f'the computed bands touch where the model has a gap of {{gap}}: for the nodes, {_FINER}'
    NODE_UNCHECKED = f"the model's bands touch, but pw.x has not checked that: {_BETTER}"
    NODE_IN_MODEL = f"the model's bands touch, but pw.x finds no gap below {{gap}} there: {_BETTER}"
    UNBALANCED = 'Their chiralities do not add up to zero, so some nodes are missing or lie too close to tell apart'

    NOISE = 'the model misses its symmetry by up to {error}, which is taken for noise: its symmetrised form is judged'
    GAP_BY_BREAKING = 'the gap closes if a symmetry is imposed that the model misses by {error}, which may be noise'
    MEANT = 'H breaks a symmetry of its sites by {breaking}, in a way that is not taken for noise'
    UNLESS_MAGNET = (
        'Kramers partners differ by {splitting}: if that is a weak magnet and no noise, give --no-time-reversal'
    )
    WEAK_MAGNET = (
        'time reversal is broken by {breaking}, in a way that is taken for a magnet. If that is noise, give '
        '--time-reversal'
    )
    UNMAPPED = (
        'time reversal shows in the Kramers pairs, but does not map the orbitals on each other, as when they are '
        'maximally localised'
    )
    MAGNET_OR_BASIS = (
        'no Z₂: the bands come in Kramers pairs, but the hoppings are those of an antiferromagnet. Say whether it is '
        'one, with --no-time-reversal or --time-reversal'
    )
    NO_OPERATOR = 'no {invariant}: the bands have {symmetry}, but it does not map the orbitals on each other'
    TOO_MANY_UNKNOWNS = 'no {invariant}: the orbitals are of unknown shape, and too many to solve for the operator'
    MANY_OPERATORS = 'H has an internal symmetry, so several operators act as {symmetry}: the largest index counts'
    THETA_UNRESOLVED = 'a symmetry fixes θ at 0 or π, but its integral does not show which'
    THETA_UNEXPLAINED = 'θ is {theta:.2f}π, as if a symmetry fixed it at π, but none was found'
    THETA_AGAINST_PARITIES = 'θ is {theta:.2f}π, which is not what the parities demand'
    THETA_OF_CENTRES = (
        "no symmetry fixes θ, which is the Chern-Simons term of point-like orbitals: it lacks the orbitals' dipoles, "
        'and the cross-gap terms of the magnetoelectric response'
    )
    UNPROVEN = 'the gap comes from a search, and is not proven: that would take too long'
    INCOMPLETE = '{missing}. All other invariants are zero, but that does not make it trivial: {cure}'
    BETTER_MODEL = _BETTER
    BETTER_ORBITALS = (
        'make the model from projections on whole atomic shells, with no maximal localisation, and name them in a '
        'wt.in; or launch the crystal'
    )

    def __call__(self, **values: Any) -> str:
        """Return the sentence."""
        return self.value.format(**values)


def in_mev(energy: float) -> str:
    """Return an energy in eV as text in meV."""
    return f'{1000 * energy:.3g} meV'
