"""The window of energies that is worth drawing."""

from ..gap.edges import BandEdges

#: The window reaches into the bands by so many gaps, within these shares of the width of the two bands around the gap,
#: and by half the gap at least.
_GAPS, _OF_WIDTH = 1.5, (0.04, 0.1)


def default_window(edges: BandEdges, zero: float, fermi_energy: float) -> tuple[float, float]:
    """Return the gap and some of the bands on both sides, counted from the ``zero``.

    A Fermi level far from the gap, as in a partly filled band, takes the place of the gap.
    """
    margin = max(edges.gap / 2, min(max(_GAPS * edges.gap, _OF_WIDTH[0] * edges.width), _OF_WIDTH[1] * edges.width))
    lowest, highest = edges.valence - margin, edges.conduction + margin
    if edges.gap > 0 and not lowest < fermi_energy < highest:
        lowest, highest = fermi_energy - margin, fermi_energy + margin
    return float(f'{min(lowest - zero, -margin):.2g}'), float(f'{max(highest - zero, margin):.2g}')
