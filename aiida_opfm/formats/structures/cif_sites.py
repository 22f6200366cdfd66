"""The sites of a CIF, with their elements, and the formula that it states for them."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from .atoms import ELEMENTS, check_occupancy, element_of, leading_letters
from .cif_items import Items, number_of

#: Names of the oxygen of water or of a hydroxyl group.
_WITH_HYDROGEN = re.compile(r'wat|o-?h(?![a-z])|ow(?![a-z])|h2o$', re.I)
_NO_HYDROGEN = 'the CIF gives no positions for its hydrogen atoms ({}), and DFT needs them: add them'


@dataclass(frozen=True, eq=False)
class Sites:
    """The listed sites. A multiplicity is zero where the file states none."""

    labels: list[str]
    symbols: list[str]
    fractional: Array
    multiplicities: list[int]


def read_sites(items: Items, cell: Array) -> Sites:
    """Return the sites that hold an atom, and refuse those that hold a part of one."""
    kind = 'fract' if items.column('_atom_site_fract_x') else 'cartn'
    count = items.count(f'_atom_site_{kind}_x')

    def column(*names: str) -> list[str]:
        values = items.column(*(f'_atom_site_{name}' for name in names)) or [''] * count
        if len(values) != count:
            raise InputError(f'the CIF has {count} sites, and {len(values)} of _atom_site_{names[0]}: use one loop')
        return values

    types, labels = column('type_symbol'), column('label', 'label_atom_id', 'type_symbol')
    shares = [number_of(value or '1', '_atom_site_occupancy') for value in column('occupancy')]
    real = [site for site, flag in enumerate(column('calc_flag')) if flag.lower() != 'dum' and shares[site] != 0]
    if not real:
        raise InputError('the structure has no atoms')
    for site in real:
        check_occupancy(labels[site], shares[site])

    known = set(read_formula(items)) or {
        leading_letters(name).capitalize() for name in items.column('_atom_type_symbol')
    }
    mixed_case = any(re.match('[A-Z][a-z]', label) for label in labels)
    symbols = [_of_type(types[site]) if types[site] else _of_label(labels[site], known, mixed_case) for site in real]
    if 'H' not in symbols:
        for label, name, attached in zip(labels, types, column('attached_hydrogens'), strict=True):
            named_so = _WITH_HYDROGEN.match(name or label) and not re.match('O[hw]', label)
            if named_so or attached.strip('0.'):
                raise InputError(_NO_HYDROGEN.format(f'site {label} has some'))
        if 'H' in read_formula(items):
            raise InputError(_NO_HYDROGEN.format(f'its formula is {items.text("_chemical_formula_sum")}'))

    columns = {f'_atom_site_{kind}_{axis}': column(f'{kind}_{axis}') for axis in 'xyz'}
    coordinates = np.array([[number_of(values[site], tag) for tag, values in columns.items()] for site in real])
    if kind == 'cartn':
        coordinates = _reduced(items, coordinates, cell)
    stated = zip(
        column('symmetry_multiplicity', 'site_symmetry_multiplicity'),
        column('wyckoff_symbol', 'wyckoff_label'),
        strict=True,
    )
    digits = [re.search(r'\d{1,6}', f'{number} {wyckoff}') for number, wyckoff in stated]
    multiplicities = [int(match[0]) if match else 0 for match in digits]
    return Sites([labels[site] for site in real], symbols, coordinates, [multiplicities[site] for site in real])


def read_formula(items: Items) -> dict[str, float]:
    """Return how many atoms of each element the formula has, or nothing if there is no plain formula."""
    text = items.text('_chemical_formula_sum')
    if bracketed := re.fullmatch(r'\(([^()]*)\)', text):
        text = bracketed[1]
    if text.isupper() or text.islower():  # `BI2 SE3`, but not `BN` or `CO`, which are left as they are.
        words = text.split()
        if all(
            re.fullmatch(r'[A-Za-z]{1,2}[\d.]*', word) and leading_letters(word).capitalize() in ELEMENTS
            for word in words
        ):
            text = text.title() if len(words) > 1 or not ELEMENTS.issuperset(leading_letters(text)) else ''
    term = r'([A-Z][a-z]?)\s*(\d+\.?\d*|\.\d+)?\s*'
    if re.sub(term, '', text):
        return {}
    formula: Counter[str] = Counter()
    for name, count in re.findall(term, text):
        formula['H' if name == 'D' else name] += float(count or 1)  # type: ignore[assignment]
    return {name: count for name, count in formula.items() if count} if ELEMENTS.issuperset(formula) else {}


def _of_type(name: str) -> str:
    """Return the element of a type such as ``Si``, ``SI`` or ``Fe3+``."""
    if _WITH_HYDROGEN.match(name):
        return 'O'
    if re.fullmatch(r'[BCNPS]H\d', name):
        raise InputError(_NO_HYDROGEN.format(f'one site stands for {name}'))
    return element_of(name)


def _of_label(label: str, known: set[str], mixed_case: bool) -> str:
    """Return the element with which a label starts.

    :param known: the elements that the file names elsewhere. They tell whether ``CO1`` is cobalt or a carbon.
    :param mixed_case: whether the file has labels such as ``Co1``, so that capitals need not spell a symbol.
    """
    if _WITH_HYDROGEN.match(label):
        return 'O'
    letters = leading_letters(label)
    long, short = letters[:2].capitalize(), letters[:1].upper()
    if long not in ELEMENTS:
        return short if short in known or (short and short in 'HCNO') else element_of(label)
    if long == short or letters[1].islower() or short not in ELEMENTS or long in known:
        return long
    if short in known:
        return short
    if mixed_case:
        raise InputError(f'the label {label} can mean {long} or {short}: add a column _atom_site_type_symbol')
    return long


def _reduced(items: Items, positions: Array, cell: Array) -> Array:
    """Return Cartesian positions in units of the cell, which has a along x and b in the xy plane unless stated."""
    for matrix, vector in (('tran_matrix_{}{}', 'tran_vector_{}'), ('transf_matrix[{}][{}]', 'transf_vector[{}]')):
        tags = [f'_atom_sites_fract_{matrix}'.format(row, column) for row in '123' for column in '123']
        if items.text(tags[0]):
            shift = [number_of(items.text(f'_atom_sites_fract_{vector}'.format(row)) or '0', vector) for row in '123']
            return positions @ np.reshape([number_of(items.text(tag), tag) for tag in tags], (3, 3)).T + shift
    return positions @ np.linalg.inv(cell)
