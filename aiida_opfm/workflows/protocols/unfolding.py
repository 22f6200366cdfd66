"""Where the overlaps can be had by symmetry."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from ...core.errors import InputError
from ...espresso.pseudos import describe_pseudo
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
