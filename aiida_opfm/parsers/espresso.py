"""The parsers of ``pw2wannier90.x`` and ``projwfc.x``."""

from pathlib import Path

import numpy as np
from aiida import orm
from aiida.engine import ExitCode

from ..calculations.crystal import selected
from ..calculations.magnetism import SPINS
from ..core.bloch import Overlaps, Projections
from ..core.errors import InputError
from ..core.lattice.cells import relabelled
from ..core.lattice.crystal import Crystal
from ..core.lattice.mesh import infer_shape, snap_kpoints
from ..core.numerics.linalg import Array
from ..core.opfm.sites import assign_sites
from ..data.nodes import OverlapsData, ProjectionsData
from ..data.structures import to_crystal
from ..formats.espresso.projwfc import AtomicState, parse_states, plain_spin_basis, read_atomic_projections, spin_matrix
from ..formats.espresso.stdout import error_message
from ..formats.versions import stated_version
from ..formats.wannier90.amn import read_amn, read_eig
from ..formats.wannier90.mmn import read_mmn
from ..formats.wannier90.orbital_sites import nnkp_kpoints, nnkp_orbitals, parse_nnkp
from .base import JobParser, retrieved_text

_FINISHED = 'JOB DONE'


class OverlapsParser(JobParser):
    """The parser of `OverlapsCalculation`."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the overlaps, in the cell of the input ``structure``, and the projections if there are any."""
        stdout = retrieved_text(self.retrieved, self.output_filename)
        if _FINISHED not in stdout:
            return self.stopped(error_message(stdout))
        inputs = self.node.inputs
        crystal, selection = to_crystal(inputs.structure), selected(inputs.selection)
        nnkp = parse_nnkp(inputs.nnkp_file.get_content('r'), 'aiida.nnkp')
        cell, kpoints = nnkp_kpoints(nnkp)
        cell = np.rint(cell @ np.linalg.inv(crystal.cell)) @ crystal.cell
        shape = infer_shape(kpoints)
        mesh, matrices = read_mmn(folder / 'aiida.mmn', cell, shape, snap_kpoints(kpoints, shape))
        size = len(selection.bands)
        if matrices.shape[-1] != size:
            raise InputError(f'the .mmn has {matrices.shape[-1]} bands, not the {size} that were selected')
        energies = read_eig(folder / 'aiida.eig', len(mesh), size)
        mesh = relabelled(mesh, crystal.cell)
        overlaps = Overlaps(crystal, mesh, matrices, energies, selection.spinors, selection.direct_gap)

        if (folder / 'aiida.amn').is_file():
            centres, shells, spins = nnkp_orbitals(nnkp)
            centres, symbols = assign_sites(overlaps, centres)
            labels = tuple(f'{symbol} {shell}' for symbol, shell in zip(symbols, shells, strict=True))
            matrices = read_amn(folder / 'aiida.amn', len(mesh), size)
            spin = None if spins is None else np.diag(spins)
            self.out('projections', ProjectionsData(Projections(matrices, centres, labels, spin)))
        node = OverlapsData(overlaps)
        node.base.attributes.set_many({'bands': selection.first_and_last, 'indirect_gap': selection.indirect_gap})
        self.out('overlaps', node)
        self.out('output_parameters', orm.Dict({'code_version': stated_version(stdout)}))
        return None


class ProjectionsParser(JobParser):
    """The parser of `ProjectionsCalculation`."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the projections of the selected bands."""
        path = folder / self.output_filename
        stdout = path.read_text(errors='replace') if path.is_file() else ''
        if _FINISHED not in stdout:
            return self.stopped(error_message(stdout))
        crystal, states = to_crystal(self.node.inputs.structure), parse_states(stdout)
        matrices = read_atomic_projections(folder / 'atomic_proj.xml', selected(self.node.inputs.selection).bands)
        if spin := self.node.inputs.selection.get('spin'):  # All k-points come with spin up, and then with spin down.
            matrices = np.split(matrices, 2)[SPINS.index(spin)]
        if len(states) != matrices.shape[-1]:
            raise InputError(f'projwfc.x lists {len(states)} orbitals, but atomic_proj.xml has {matrices.shape[-1]}')
        self.out('projections', _atomic_node(crystal, states, matrices))
        if 'plain_spin' in self.node.inputs and self.node.inputs.plain_spin:
            plain, basis = plain_spin_basis(states)
            self.out('plain_projections', _atomic_node(crystal, plain, matrices @ basis))
        self.out('output_parameters', orm.Dict({'code_version': stated_version(stdout)}))
        return None


def _atomic_node(crystal: Crystal, states: list[AtomicState], matrices: Array) -> ProjectionsData:
    centres = crystal.positions[[state.atom for state in states]]
    labels = tuple(f'{crystal.symbols[state.atom]} {"spdfg"[state.momentum]}' for state in states)
    return ProjectionsData(Projections(matrices, centres, labels, spin_matrix(states)))
