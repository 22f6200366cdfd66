"""The decisions about overlaps by symmetry: where they apply, and which runs of ``pw.x`` they can start from."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from ...calculations.unfold import covers_mesh
from ...core.errors import InputError
from ...core.lattice.mesh import Shape
from ...espresso.hamiltonian import deliberate_changes
from ...espresso.pseudos import describe_pseudo
from ...espresso.pw import calculation_type
from .codes import installed_codes


def obstacle(code: orm.AbstractCode | None, pw_code: orm.AbstractCode, pseudos: Mapping[str, Any]) -> str | None:
    """Return what keeps the states that ``pw_code`` computes with these pseudopotentials from being unfolded."""
    augmented = sorted({pseudo.element for pseudo in pseudos.values() if describe_pseudo(pseudo).augmented})
    if augmented:
        return (
            f'the pseudopotential of {", ".join(augmented)} is ultrasoft or PAW, and only the overlaps of '
            'norm-conserving ones can be had from the wavefunctions alone'
        )
    place = '' if pw_code.computer is None else f' on {pw_code.computer.label}'
    if code is None:
        return (
            f'there is no code for aiida-opfm-unfold{place}: install aiida-opfm there, and run `aiida-opfm setup` or '
            'make a code with `verdi code create` for the plugin opfm.unfold'
        )
    if None not in (code.computer, pw_code.computer) and code.computer != pw_code.computer:
        return f'the wavefunctions are{place}, and the code {code.full_label} is not'
    return None


def check_applies(code: orm.AbstractCode | None, pw_code: orm.AbstractCode, pseudos: Mapping[str, Any]) -> None:
    """Refuse to unfold where there is an `obstacle`."""
    if reason := obstacle(code, pw_code, pseudos):
        raise InputError(f'the overlaps cannot be unfolded by symmetry, as {reason}. Use --no-unfold')


def code_beside(pw_code: orm.AbstractCode) -> orm.AbstractCode | None:
    """Return the newest code for the unfolding on the computer of ``pw.x``, if there is one."""
    found = [code for code in installed_codes('unfold') if pw_code.computer in (None, code.computer)]
    return found[-1] if found else None


def can_start_from(
    job: orm.CalcJobNode, requested: Mapping[str, Any], structure: orm.StructureData, mesh: Shape, num_bands: int
) -> bool:
    """Return whether a finished run has the states that an NSCF with the ``requested`` parameters would compute."""
    parameters = job.inputs.parameters
    if parameters.get('CONTROL', {}).get('disk_io') in ('none', 'nowf', 'minimal'):
        return False
    # An SCF converges its empty states only on request.
    if calculation_type(job) == 'scf' and not parameters.get('ELECTRONS', {}).get('diago_full_acc'):
        return False
    needed = max(num_bands, requested.get('SYSTEM', {}).get('nbnd', 0))
    if job.outputs.output_parameters['number_of_bands'] < needed or deliberate_changes(job, requested):
        return False
    return covers_mesh(job, structure, mesh)
