"""Overlaps and projections from states on a whole mesh, by Quantum ESPRESSO's own programs."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, if_, while_

from ..calculations.crystal import selected
from ..calculations.espresso import OverlapsCalculation, ProjectionsCalculation
from ..calculations.magnetism import SPINS, join_spins
from ..calculations.unfold import UnfoldCalculation
from ..calculations.wannier90 import Wannier90Calculation
from ..data.nodes import OverlapsData, ProjectionsData
from ..espresso import interface
from ..espresso.pseudos import valence_shells
from .base import BaseWorkChain, flag, optional
from .wannier90 import Wannier90RestartWorkChain

_SHARED = ('parent_folder', 'structure', 'selection')


class Pw2wannier90WorkChain(BaseWorkChain):
    """``wannier90.x -pp``, ``pw2wannier90.x`` and ``projwfc.x``. The last two run once for each spin of a magnet.

    The context holds the ``selections`` of those runs, and a dictionary of the ``arrays`` for each that has begun.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(OverlapsCalculation, include=_SHARED)
        flag(spec, 'hydrogenic', False, 'Project on hydrogenic orbitals, and not on pseudo-atomic ones.')
        spec.expose_inputs(UnfoldCalculation, include=('added_shells',))
        spec.expose_inputs(ProjectionsCalculation, include=('plain_spin',))
        spec.expose_inputs(
            Wannier90Calculation,
            namespace='wannier90',
            include=('code', 'parameters', 'metadata'),
            namespace_options=optional('wannier90.x, which lists the neighbours of the k-points.'),
        )
        spec.expose_inputs(
            OverlapsCalculation,
            namespace='pw2wannier90',
            exclude=(*_SHARED, 'nnkp_file'),
            namespace_options={'help': 'The overlaps.'},
        )
        spec.expose_inputs(
            ProjectionsCalculation,
            namespace='projwfc',
            exclude=(*_SHARED, 'plain_spin'),
            namespace_options=optional('The pseudo-atomic projections. Without it they are hydrogenic.'),
        )

        spec.outline(
            cls.setup,
            cls.run_neighbours,
            while_(cls.has_bands_left)(
                cls.run_pw2wannier90,
                cls.inspect_pw2wannier90,
                if_(cls.should_run_projwfc)(cls.run_projwfc, cls.inspect_projwfc),
            ),
            cls.results,
        )

        spec.output('overlaps', valid_type=OverlapsData, help='The overlaps and energies of the selected bands.')
        spec.output('projections', valid_type=ProjectionsData, help='Their projections on the orbitals of one cell.')
        spec.expose_outputs(UnfoldCalculation, include=('added_projections',))
        spec.expose_outputs(ProjectionsCalculation, include=('plain_projections',))

        spec.exit_code(403, 'ERROR_NEIGHBOURS_FAILED', message='wannier90.x -pp failed: {reason}')
        spec.exit_code(404, 'ERROR_PW2WANNIER90_FAILED', message='pw2wannier90.x failed: {reason}')
        spec.exit_code(405, 'ERROR_PROJWFC_FAILED', message='projwfc.x failed: {reason}')

    def setup(self) -> None:
        """Take the selected bands as they are, or else all the bands of each spin."""
        count = self._nscf.outputs.output_parameters['number_of_bands']
        channel = {'bands': [1, count], 'spinors': False, 'num_computed': count}
        collinear = selected(self.inputs.selection).collinear
        own = [orm.Dict(channel | {'spin': spin}).store() for spin in SPINS] if collinear else [self.inputs.selection]
        self.ctx.update(selections=own, arrays=[])

    def run_neighbours(self) -> ToContext:
        """Have Wannier90 list the neighbours of each k-point, and any hydrogenic orbitals."""
        given, selection = self.exposed_inputs(Wannier90Calculation, 'wannier90'), selected(self.ctx.selections[0])
        inputs = interface.neighbours_inputs(given, self._nscf, selection, self._hydrogenic_shells())
        return self.start('neighbours', Wannier90RestartWorkChain, {'wannier90': inputs})

    def has_bands_left(self) -> bool:
        """Return whether a selection has no overlaps yet."""
        return len(self.ctx.arrays) < len(self.ctx.selections)

    def run_pw2wannier90(self) -> ToContext | ExitCode:
        """Compute the overlaps between those neighbours."""
        if not self.ctx.neighbours.is_finished_ok:
            return self.failure('ERROR_NEIGHBOURS_FAILED', self.ctx.neighbours)
        self.ctx.arrays.append({})
        given, nnkp = self._given(OverlapsCalculation, 'pw2wannier90'), self.ctx.neighbours.outputs.nnkp_file
        inputs = interface.pw2wannier90_inputs(given, self._nscf, nnkp, bool(self._hydrogenic_shells()))
        return self.start('pw2wannier90', OverlapsCalculation, inputs)

    def inspect_pw2wannier90(self) -> ExitCode | None:
        """Keep the overlaps, and any hydrogenic projections."""
        job = self.ctx.pw2wannier90
        if not job.is_finished_ok:
            return self.failure('ERROR_PW2WANNIER90_FAILED', job)
        self.ctx.arrays[-1]['overlaps'] = job.outputs.overlaps
        if self._hydrogenic_shells():
            self.ctx.arrays[-1]['projections' if self.inputs.hydrogenic else 'added_projections'] = (
                job.outputs.projections
            )
        return None

    def should_run_projwfc(self) -> bool:
        """Return whether the projections are to be pseudo-atomic."""
        return not self.inputs.hydrogenic

    def run_projwfc(self) -> ToContext:
        """Compute the pseudo-atomic projections."""
        inputs = interface.projwfc_inputs(self._given(ProjectionsCalculation, 'projwfc'), self._nscf)
        if 'plain_spin' in self.inputs:
            inputs['plain_spin'] = self.inputs.plain_spin
        return self.start('projwfc', ProjectionsCalculation, inputs)

    def inspect_projwfc(self) -> ExitCode | None:
        """Keep the projections."""
        if not self.ctx.projwfc.is_finished_ok:
            return self.failure('ERROR_PROJWFC_FAILED', self.ctx.projwfc)
        outputs = self.ctx.projwfc.outputs
        self.ctx.arrays[-1] |= {name: outputs[name] for name in ('projections', 'plain_projections') if name in outputs}
        return None

    def results(self) -> None:
        """Attach the arrays, with those of two spins as one set of spinors."""
        if len(self.ctx.arrays) == 1:
            return self.out_many(self.ctx.arrays[0])
        channels = zip(SPINS, self.ctx.arrays, strict=True)
        arrays = {f'{name}_{spin}': node for spin, own in channels for name, node in own.items()}
        return self.out_many(join_spins(self.inputs.selection, **arrays))

    @property
    def _nscf(self) -> orm.CalcJobNode:
        return self.inputs.parent_folder.creator

    def _hydrogenic_shells(self) -> list[list[int]]:
        if self.inputs.hydrogenic:
            return valence_shells(self._nscf.inputs.structure, dict(self._nscf.inputs.pseudos))
        return list(self.inputs.get('added_shells', ()))

    def _given(self, process: Any, namespace: str) -> dict[str, Any]:
        shared = {name: self.inputs[name] for name in _SHARED} | {
            'selection': self.ctx.selections[len(self.ctx.arrays) - 1]
        }
        return {**self.exposed_inputs(process, namespace), **shared}
