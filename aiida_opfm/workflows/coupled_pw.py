"""The restarts of a run of ``pw.x`` with the coupling added. Importing this takes half a second."""

from typing import Any

from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from ..calculations.coupled_pw import CoupledPwCalculation


class CoupledPwWorkChain(PwBaseWorkChain):
    """`PwBaseWorkChain` for a `CoupledPwCalculation`."""

    _process_class = CoupledPwCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the further input, and the outputs."""
        super().define(spec)
        spec.expose_inputs(CoupledPwCalculation, namespace='pw', include=('coupling_code', 'axis'))
        spec.expose_outputs(CoupledPwCalculation)

    def setup(self) -> None:
        """Hand the further inputs on to the job."""
        super().setup()
        self.ctx.inputs.update(
            {name: self.inputs.pw[name] for name in ('coupling_code', 'axis') if name in self.inputs.pw}
        )
        self.ctx.inputs.metadata.options['parser_name'] = 'opfm.coupled_pw'
