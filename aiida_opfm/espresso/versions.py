"""Fitting the inputs of ``pw.x`` to its version. The code is asked only if something depends on the answer."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm

from ..calculations.versions import code_version
from ..core.errors import InputError
from ..core.symmetry.crystals import primitive, without_moments
from ..data.structures import to_crystal
from ..formats import versions
from ..formats.overrides import merged
from . import hubbard
from .hamiltonian import JOINED_SPECIES, has_spinors
from .magnetism import moments_of
from .pseudos import describe_pseudo, is_averaged


def with_hubbard(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's inputs, as plain values, with the ``hubbard`` terms where its ``pw.x`` takes them.

    Terms that are one U for each kind are taken out of a `HubbardStructureData`, so that its cell can be reduced.
    """
    job, structure = inputs['scf']['pw'], inputs['structure']
    system, own = job['parameters']['SYSTEM'], hubbard.onsite_terms(structure)
    terms = hubbard.by_kind((own or {}) | inputs.get('hubbard', {}), structure)
    rest = {key: value for key, value in inputs.items() if key not in ('hubbard', 'hubbard_projectors')}
    rest |= {} if own is None else {'hubbard': {}}
    if not terms:
        return rest
    default = hubbard.PROJECTORS[0] if own is None else structure.hubbard.projectors
    projectors = inputs.get('hubbard_projectors', default)
    if (hasattr(structure, 'hubbard') and own is None) or versions.old_hubbard_keywords(system):
        if own is not None and inputs.get('hubbard') == {}:  # They have been through here.
            return dict(inputs)
        raise InputError('the structure or SYSTEM has Hubbard terms already: give them in one place')
    if (version := code_version(job['code'])) is None:
        raise InputError(
            f'{job["code"].full_label} does not tell its version, which decides how a Hubbard term is written: '
            'run any job with it first'
        )
    if versions.has_hubbard_card(version):
        return rest | {'hubbard': terms, 'hubbard_projectors': projectors}
    keywords = hubbard.as_keywords(terms, projectors, structure, has_spinors(system))
    return merged(rest, {'scf': {'pw': {'parameters': {'SYSTEM': keywords}}}})


def with_joined_species(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's inputs, with the symmetry between a magnet's sublattices if its ``pw.x`` can use that for spinors.

    Each moment needs a species, and by itself pw.x takes those for different atoms. Version 7.5 is reported to
    symmetrise the Hubbard occupations of spinors wrongly under such operations, so a run with those goes without.
    """
    job, structure = inputs['scf']['pw'], inputs['structure']
    system, symbols = job['parameters']['SYSTEM'], {kind.name: kind.symbol for kind in structure.kinds}
    has_hubbard = inputs.get('hubbard') or hasattr(structure, 'hubbard') or versions.old_hubbard_keywords(system)
    if not has_spinors(system) or has_hubbard or not (moments := moments_of(inputs)).any():
        return dict(inputs)
    magnet = replace(to_crystal(structure), moments=moments)
    species = {(symbol, *moment) for symbol, moment in zip(magnet.symbols, moments.round(2).tolist(), strict=True)}
    if len(species) == len(set(magnet.symbols)):
        return dict(inputs)
    # If the moments enlarge the cell, pw.x would see a supercell, and use no operation that has a translation.
    if len({len((primitive(one) or one).symbols) for one in (magnet, without_moments(magnet))}) > 1:
        return dict(inputs)
    differ = (
        len({pseudo.uuid for pseudo in job['pseudos'].values()}) > len(set(symbols.values()))
        or any(isinstance(value, Mapping | list) or '(' in key for key, value in system.items())
        or not all(re.fullmatch(rf'{symbol}\d*', name) for name, symbol in symbols.items())
    )
    codes = job['code'], inputs['nscf']['pw']['code']
    if differ or not all(versions.joins_species(code_version(code) or ()) for code in codes):
        return dict(inputs)
    return merged({'scf': {'pw': {'parameters': {'CONTROL': {JOINED_SPECIES: True}}}}}, inputs)


def check_version(
    code: orm.AbstractCode, structure: orm.StructureData, job: Mapping[str, Any], card: bool, taken_out: bool = False
) -> list[str]:
    """Refuse what this ``pw.x`` cannot run, and return warnings of what it runs badly.

    :param job: has the ``parameters`` and the ``pseudos``.
    :param card: whether Hubbard terms will be added to the structure.
    :param taken_out: whether those that it has now will be removed.
    """
    system, names = job['parameters'].get('SYSTEM', {}), structure.get_kind_names()
    pseudos = {pseudo.element: describe_pseudo(pseudo) for pseudo in job['pseudos'].values()}
    paw = sorted(element for element, pseudo in pseudos.items() if pseudo.paw and pseudo.relativistic)
    keywords, card = versions.old_hubbard_keywords(system), card or (hasattr(structure, 'hubbard') and not taken_out)
    if not (paw or keywords or card or max(map(len, names)) > 3) or (version := code_version(code)) is None:
        return []
    program = f'pw.x {versions.version_text(version)}'
    if keywords and versions.has_hubbard_card(version):
        raise InputError(f'{program} no longer takes `{keywords[0]}`: give the terms as in --hubbard Mn-3d=4')
    if card and not versions.has_hubbard_card(version):
        raise InputError(f'{program} has no card HUBBARD: choose 7.1 or later, or give a plain structure and --hubbard')
    if card and has_spinors(system) and not versions.has_u_for_spinors(version) and not _has_j(structure):
        raise InputError(f'{program} has no U for spinors: choose 7.3 or later, or one before 7.1, or use --no-soc')
    averaged = not system.get('lspinorb') and any(map(is_averaged, job['pseudos'].values()))
    if card and averaged and not versions.averages_with_hubbard(version):
        raise InputError(
            f'{program} runs a Hubbard term on these fully relativistic files only with spin-orbit coupling: '
            'use --soc, or a scalar-relativistic family'
        )
    if not versions.tells_kinds_apart(version, names):
        raise InputError(f'{program} reads three characters of the kinds {", ".join(names)}: give them shorter names')
    if paw and versions.has_paw_fault(version):
        return [
            f'{program} has a fault in fully relativistic PAW, as for {", ".join(paw)}, which can move a gap by 10 meV '
            'or more: use 6.8 or later, or norm-conserving pseudopotentials'
        ]
    return []


def _has_j(structure: Any) -> bool:
    return hasattr(structure, 'hubbard') and any(term.hubbard_type == 'J' for term in structure.hubbard.parameters)
