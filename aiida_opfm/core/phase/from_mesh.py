"""The phase as far as a mesh can tell it: for a run that ends early, or that has no model."""

from dataclasses import replace

from ..bands import MeshGap
from ..tolerances import TOLERANCES
from ..topology.on_mesh import Topology
from .classification import Classification, Phase, overlap_reason, phase_of_indices

MESH_ALONE = 'from the mesh alone, which sees neither a node between its points nor a crystalline phase'


def classify_on_mesh(gap: MeshGap | None, topology: Topology | None, metal: str | None = None) -> Classification:
    """Return the phase, which is ``None`` if the run has not come far enough for one.

    :param topology: that of all the occupied bands.
    :param metal: why the crystal is a metal, if the work chain has found that it is.
    """
    result = Classification(phase=None, phase_reason=metal)
    if gap is not None:
        result = replace(result, minimum_gap=gap.direct, gap_kpoint=gap.kpoint, gap_from='mesh')
        if metal is None and gap.overlap is not None and gap.overlap > TOLERANCES.metal_overlap:
            result = replace(result, phase_reason=overlap_reason(gap.overlap))
    if result.phase_reason is not None:
        return replace(result, phase=Phase.METAL, z2=None if topology is None else topology.z2)
    if gap is not None and gap.direct < TOLERANCES.touching:
        return replace(result, phase=Phase.GAPLESS, phase_reason='the bands touch at a computed k-point')
    if gap is not None and gap.direct < TOLERANCES.isolated:
        reason = f'a mesh cannot tell whether a gap of {1000 * gap.direct:.1f} meV closes nearby: a model can (--model)'
        return replace(result, phase=Phase.UNDECIDED, phase_reason=reason)
    if topology is not None and topology.too_coarse:
        return replace(result, phase=Phase.UNDECIDED, phase_reason=topology.reason, gap_from='mesh')
    if topology is None or topology.chern is None:
        return result
    phase = phase_of_indices(topology.chern, topology.z2)
    reason = MESH_ALONE if topology.z2 is not None or phase is Phase.CHERN else f'{MESH_ALONE}. {topology.reason}'
    return replace(result, phase=phase, phase_reason=reason, gap_from='mesh', z2=topology.z2, chern=topology.chern)
