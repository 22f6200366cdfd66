"""Hubbard terms, given as ``{'Mn-3d': 4.0}`` in eV, in the form that each version of ``pw.x`` takes."""

import math
import re
from collections.abc import Mapping
from typing import Any

from aiida import orm

from ..core.errors import InputError
from ..formats.versions import HUBBARD_SHELLS

#: The first is the default.
PROJECTORS = ('ortho-atomic', 'atomic', 'norm-atomic', 'pseudo')
#: The keywords of SYSTEM that `as_keywords` sets.
U_KEYWORDS = ('lda_plus_u', 'lda_plus_u_kind', 'u_projection_type', 'hubbard_u')


def validate_terms(terms: orm.Dict | None, _: Any) -> str | None:
    """Return what keeps some terms from being one U for each kind or element and its shell."""
    for term, value in {} if terms is None else terms.get_dict().items():
        named = re.fullmatch(r'[A-Za-z][A-Za-z0-9]*-[1-7][spdf]', term)
        if not named or type(value) not in (int, float) or not math.isfinite(value):
            return f'`{term}: {value}` is no Hubbard term: give a kind, its shell and U in eV, as in Mn-3d=4'
    return None


def validate_projectors(name: orm.Str | None, _: Any) -> str | None:
    """Return what keeps a name from being that of the orbitals on which U acts."""
    return None if name is None or name.value in PROJECTORS else f'must be one of {", ".join(PROJECTORS)}'


def kinds_named(name: str, structure: orm.StructureData) -> list[str]:
    """Return the kind with this name, or else all the kinds of this element."""
    names = structure.get_kind_names()
    return [name] if name in names else [kind.name for kind in structure.kinds if kind.symbols[0] == name]


def by_kind(terms: Mapping[str, float], structure: orm.StructureData) -> dict[str, float]:
    """Return the terms that are not zero, for the kinds of a structure. Of two for one kind, the later wins."""
    found: dict[str, tuple[str, float]] = {}
    for term, value in terms.items():
        name, shell = term.split('-')
        found |= {kind: (shell, float(value)) for kind in kinds_named(name, structure)}
    return {f'{kind}-{shell}': value for kind, (shell, value) in found.items() if value}


def onsite_terms(structure: Any) -> dict[str, float] | None:
    """Return the terms of a `HubbardStructureData`, if they are one U for each kind and so hold in any of its cells."""
    if not hasattr(structure, 'hubbard') or structure.hubbard.formulation != 'dudarev':
        return None
    kinds, terms = structure.get_site_kindnames(), dict[str, tuple[str, float]]()
    for one in structure.hubbard.parameters:
        term = one.atom_manifold, one.value
        same = (one.atom_index, one.atom_manifold) == (one.neighbour_index, one.neighbour_manifold)
        is_u = same and not any(one.translation) and one.hubbard_type in ('U', 'Ueff', 'V') and len(term[0]) == 2
        if not is_u or terms.setdefault(kinds[one.atom_index], term) != term:
            return None
    known = structure.hubbard.projectors in PROJECTORS
    return {f'{kind}-{shell}': value for kind, (shell, value) in terms.items()} if known else None


def as_keywords(
    terms: Mapping[str, float], projectors: str, structure: orm.StructureData, spinors: bool
) -> dict[str, Any]:
    """Return the keywords of SYSTEM for terms by kind, as a ``pw.x`` without the card HUBBARD takes them."""
    values = {}
    for term, value in terms.items():
        kind, shell = term.split('-')
        element = structure.get_kind(kind).symbol
        if HUBBARD_SHELLS.get(element) != shell:
            raise InputError(
                f'before version 7.1, pw.x cannot put a Hubbard term on the {shell} shell of {element}: '
                f'choose a newer one with --pw-code, or leave the term out with --hubbard {term}=0'
            )
        values[kind] = value
    # Spinors need the rotationally invariant form, which is the simple one if J is zero.
    return dict(zip(U_KEYWORDS, (True, int(spinors), projectors, values), strict=True))
