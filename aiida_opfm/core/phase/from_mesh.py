"""The evidence of a mesh: for a run that ends early, or that has no model."""

from ..bands import MeshGap
from ..reasons import Reason
from ..tolerances import TOLERANCES
from ..topology.indices import Topology
from ..topology.of_model import ModelInvariants
from .evidence import Evidence, Finding


def examine_mesh(gap: MeshGap | None, topology: Topology | None, metal: str | None = None) -> Evidence:
    """Return what a mesh shows.

    :param topology: that of all the occupied bands.
    :param metal: why the crystal is a metal, if the work chain has found that it is.
    """
    if gap is not None and gap.direct < TOLERANCES.touching:
        return Evidence(
            metal=metal, gap=Finding(gap, 'mesh'), nodes=Finding(None, 'mesh', remark=Reason.TOUCH_ON_MESH())
        )
    invariants = None
    if topology is not None and (topology.too_coarse or topology.chern is not None):
        doubt = topology.reason if topology.too_coarse else None
        invariants = Finding(ModelInvariants(topology), 'mesh', doubt, Reason.MESH_ALONE())
    narrow = Reason.NARROW_ON_MESH(gap=1000 * gap.direct) if gap and gap.direct < TOLERANCES.isolated else None
    return Evidence(metal=metal, gap=None if gap is None else Finding(gap, 'mesh', narrow), invariants=invariants)
