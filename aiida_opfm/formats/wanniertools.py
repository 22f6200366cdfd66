"""WannierTools' input file, ``wt.in``: what it says about the model in its ``_hr.dat``."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.numerics.limits import MAX_BANDS
from ..core.numerics.linalg import Array
from .text import fortran_numbers, read_text
from .wannier90.win import BOHR, element

_STRING = r""""[^"\n]*"|'[^'\n]*'"""
_NAMELIST = re.compile(rf'^ *[&$](\w+)((?:{_STRING}|[^/&$"\']|(?<=[\w.])/(?=\w))*)(?:/|[&$]end)', re.M | re.I)
_ASSIGNMENT = re.compile(rf'(\w+)(?:\([^)]*\))?\s*=\s*({_STRING}|[^\s,]*)')
_CARD = re.compile(r'[A-Z][A-Z0-9]*(?:_[A-Z0-9]+)+|SURFACE|TOPATOMS|BOTTOMATOMS')
_CARDS = ('LATTICE', 'ATOM_POSITIONS', 'PROJECTORS', 'WANNIER_CENTRES')
_ALIASES = {'PROJECTOR': 'PROJECTORS', 'WANNIER_CENTERS': 'WANNIER_CENTRES'}
#: The values of `Package` that mean that the two spins of an orbital follow each other.
_INTERLEAVED = ('qe', 'quantumespresso', 'quantum-espresso', 'pwscf', 'vasp6')
#: Terms that WannierTools adds to the Hamiltonian.
_FIELDS = (
    *('add_zeeman_field', 'bx', 'by', 'bz', 'bmagnitude', 'zeeman_energy_in_ev', 'electric_field_in_evpa'),
    *('symmetrical_electric_field_in_evpa', 'add_delta_bdg', 'delta_bdg'),
)
_USED = (
    *('hrfile', 'package', 'particle', 'kportb', 'is_hrfile', 'is_sparse', 'is_sparse_hr', 'orthogonal_basis'),
    *('soc', 'numoccupied', 'e_fermi'),
)


@dataclass(frozen=True, eq=False)
class WannierToolsInput:
    """The model of a ``wt.in``. Orbitals are in the order of the ``_hr.dat``.

    :param hr_file: the name of that file.
    :param centres: the Cartesian position of each orbital in Å, shape (orbitals, 3).
    :param spins: ±1 for each orbital, if they are spinors.
    :param occupied: the number of occupied bands, if it is stated; so for ``fermi_energy``, in eV.
    :param notes: what the file sets that has no effect here.
    """

    hr_file: str
    crystal: Crystal
    centres: Array
    labels: tuple[str, ...]
    spins: Array | None
    occupied: int | None
    fermi_energy: float | None
    notes: tuple[str, ...]


def read_wt_in(path: Path, other_order: bool = False) -> WannierToolsInput:
    """Read the cell, the orbitals and the filling.

    :param other_order: whether to take the order of the spins that ``Package`` does not stand for.
    """
    file = _File(read_text(path), path.name)
    _refuse_other_models(file)
    crystal, unit = _crystal(file)
    atoms, labels = _projectors(file, crystal.symbols)
    spinors = file.number('soc') > 0
    interleaved = spinors and other_order != any(name in file.text('package').lower() for name in _INTERLEAVED)
    order, spins = np.arange(len(atoms)), None
    if interleaved:
        order, spins = order.repeat(2), np.tile([1, -1], len(order))
    elif spinors:
        order, spins = np.tile(order, 2), np.repeat([1, -1], len(order))
    centres = crystal.positions[atoms[order]]
    if 'WANNIER_CENTRES' in file.cards:
        centres = _centres(file, crystal.cell, unit, len(order), interleaved)
    return WannierToolsInput(
        file.text('hrfile') or 'wannier90_hr.dat',
        crystal,
        centres,
        tuple(labels[index] for index in order),
        spins,
        _occupied(file, spinors),
        file.number('e_fermi') if 'e_fermi' in file.values else None,
        _ignored(file),
    )


class _File:
    """The values in the namelists by their names in lower case, and the numbered lines of each card."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.values: dict[str, str] = {}
        self.spelling: dict[str, str] = {}
        self.unused: list[str] = []
        self.cards: dict[str, list[tuple[int, str]]] = {}
        text = re.sub(rf'({_STRING})|[!#].*', lambda match: match[1] or '', text.replace('\t', ' '))
        rows: list[tuple[int, str]] = []
        for number, line in enumerate(_NAMELIST.sub(self._take_namelist, text).split('\n'), 1):
            word = (line.replace(',', ' ').split() or [''])[0].upper()
            word = _ALIASES.get(word, word)
            if word.upper() in ('&TB_FILE', '&SYSTEM'):
                raise InputError(f'{name}, line {number}: {word} does not end: close its quotes, and end it with `/`')
            if word in _CARDS and word not in self.cards:  # WannierTools takes the first of its name.
                rows = self.cards[word] = []
            elif word in _CARDS or (_CARD.fullmatch(word) and len(line.split()) == 1):
                rows = []
                self.unused.append(word)
            elif word:
                rows.append((number, line.strip()))

    def _take_namelist(self, match: re.Match[str]) -> str:
        if match[1].upper() in ('TB_FILE', 'SYSTEM'):
            for key, value in _ASSIGNMENT.findall(match[2]):
                self.values[key.lower()], self.spelling[key.lower()] = value, key
        else:
            self.unused.append(f'&{match[1]}')
        return '\n' * match[0].count('\n')

    def text(self, key: str) -> str:
        return self.values.get(key, '').strip('"\'').strip()

    def number(self, key: str) -> float:
        return (fortran_numbers(self.text(key), f'{self.name}, `{self.spelling.get(key)}`') or [0.0])[0]

    def flag(self, key: str, default: bool = False) -> bool:
        if re.fullmatch(r'[+-]?\d+', self.text(key), re.A):  # Some switches are declared as integers.
            return bool(self.number(key))
        value = self.text(key).lower().lstrip('.')[:1]
        if value not in ('', 't', 'f'):
            raise InputError(f'{self.name}: `{self.spelling[key]}` must be T or F, not `{self.text(key)}`')
        return value == 't' if value else default

    def rows(self, card: str, count: int, what: str) -> list[tuple[int, str]]:
        if card not in self.cards:
            raise InputError(f'{self.name} has no {card} card: add one, with {what}')
        if len(self.cards[card]) < count:
            raise InputError(f'the {card} card of {self.name} ends early: it needs {what}')
        return self.cards[card]

    def numbers(self, row: tuple[int, str], count: int, skip: int = 0) -> list[float]:
        """Return the first numbers of a row, after ``skip`` words. As in Fortran, anything may follow them."""
        where, values = f'{self.name}, line {row[0]}', list[float]()
        for word in row[1].replace(',', ' ').split()[skip:]:
            if len(values) < count:
                repeat = re.fullmatch(r'(\d{1,5})\*(.+)', word, re.A)  # As in `244*1`, for many atoms.
                values += fortran_numbers(repeat[2], where) * int(repeat[1]) if repeat else fortran_numbers(word, where)
        if len(values) < count or max(map(abs, values)) > 1e6:
            raise InputError(f'{where}: expected {count} number(s), not `{row[1][:60]}`')
        if re.search(r'\d,\d+ +[-+]?\d+,\d', row[1]):
            raise InputError(f'{where}: write the numbers in `{row[1][:60]}` with decimal points')
        return values[:count]

    def choice(self, row: tuple[int, str], options: tuple[str, str]) -> str:
        """Return the option whose first letter a row begins with."""
        for option in options:
            if row[1].strip('"\'').upper().startswith(option[0]):
                return option
        raise InputError(f'{self.name}, line {row[0]}: expected {" or ".join(options)}, not `{row[1][:60]}`')


def _refuse_other_models(file: _File) -> None:
    for found, what in (
        (file.flag('is_sparse') or file.flag('is_sparse_hr'), 'a sparse Hamiltonian'),
        (not file.flag('orthogonal_basis', True), 'orbitals that are not orthogonal'),
        (not file.flag('is_hrfile', True) or 'kp' in file.text('kportb').lower(), 'a model built into WannierTools'),
        (file.text('particle').lower() not in ('', 'electron'), f'the particle `{file.text("particle")}`'),
    ):
        if found:
            raise InputError(
                f'{file.name} is for {what}: give electrons in orthonormal orbitals, in the _hr.dat of Wannier90'
            )


def _crystal(file: _File) -> tuple[Crystal, float]:
    """Return the cell and atoms, and the unit in Å of all Cartesian lengths in the file."""
    rows = file.rows('LATTICE', 4, 'Angstrom or Bohr, and three vectors')
    unit = BOHR if file.choice(rows[0], ('Angstrom', 'Bohr')) == 'Bohr' else 1.0
    if unit == 1.0 and 'ANG' not in rows[0][1].upper():  # WannierTools would take `a.u.` or `A` for bohr.
        raise InputError(f'{file.name}, line {rows[0][0]}: expected Angstrom or Bohr, not `{rows[0][1][:60]}`')
    cell = unit * np.array([file.numbers(row, 3) for row in rows[1:4]])
    what = 'the number of atoms, Direct or Cartesian, and a line for each atom'
    [count] = file.numbers(file.rows('ATOM_POSITIONS', 3, what)[0], 1)
    if count < 1 or not count.is_integer():
        raise InputError(f'the ATOM_POSITIONS card of {file.name} needs {what}')
    _, kind, *atoms = file.rows('ATOM_POSITIONS', 2 + int(count), what)[: 2 + int(count)]
    positions = np.array([file.numbers(row, 3, skip=1) for row in atoms])
    positions = positions @ cell if file.choice(kind, ('Direct', 'Cartesian')) == 'Direct' else unit * positions
    return Crystal(cell, tuple(element(line.strip('"\'')) for _, line in atoms), positions), unit


def _projectors(file: _File, symbols: tuple[str, ...]) -> tuple[Array, list[str]]:
    """Return the atom and a label of each orbital, without spin."""
    what = 'the number of orbitals of each atom, and a line of their names for each'
    rows = file.rows('PROJECTORS', 1 + len(symbols), what)
    first = next((index for index, (_, line) in enumerate(rows) if not line[0].isdigit()), 0)  # Counts may run on.
    counts = file.numbers((rows[0][0], ' '.join(line for _, line in rows[:first])), len(symbols))
    if not all(count >= 0 and count.is_integer() for count in counts) or not 0 < sum(counts) <= MAX_BANDS:
        raise InputError(f'{file.name}, line {rows[0][0]}: expected whole numbers, for 1 to {MAX_BANDS} orbitals')
    labels = []
    lines = file.rows('PROJECTORS', first + len(symbols), what)[first:]
    for symbol, count, (_, line) in zip(symbols, map(int, counts), lines, strict=False):
        names = line.lower().replace(',', ' ').split()[1:] + [''] * count
        labels += [f'{symbol} {name[:1]}'.strip() for name in names[:count]]
    return np.arange(len(symbols)).repeat(np.array(counts, dtype=int)), labels


def _centres(file: _File, cell: Array, unit: float, count: int, interleaved: bool) -> Array:
    kind, *rows = file.rows(
        'WANNIER_CENTRES', 1 + count, f'Direct or Cartesian, and a line for each of {count} orbitals'
    )
    centres = np.array([file.numbers(row, 3) for row in rows[:count]])
    centres = centres @ cell if file.choice(kind, ('Direct', 'Cartesian')) == 'Direct' else unit * centres
    if not interleaved:
        return centres
    # WannierTools wants one spin after the other here, whatever the package, but users also copy the .wout's list.
    by_spin = centres.reshape(2, -1, 3).swapaxes(0, 1).reshape(-1, 3)
    return min(centres, by_spin, key=lambda option: abs(option[::2] - option[1::2]).sum())


def _occupied(file: _File, spinors: bool) -> int | None:
    count = file.number('numoccupied')
    if not spinors and file.flag('add_zeeman_field'):  # WannierTools then doubles the orbitals, and counts both spins.
        count /= 2
    return int(count) if count and count.is_integer() else None


def _ignored(file: _File) -> tuple[str, ...]:
    fields = [
        f'{file.spelling[key]} = {file.text(key)}'
        for key in file.values
        if key in _FIELDS and (file.flag(key) if key.startswith('add_') else file.number(key))
    ]
    others = [file.spelling[key] for key in file.values if key not in (*_USED, *_FIELDS)] + file.unused
    notes = []
    if fields:
        notes.append(f'the model is that of the _hr.dat, without the terms that {file.name} adds: {", ".join(fields)}')
    if others:
        notes.append(f'these settings of {file.name} are ignored: {", ".join(dict.fromkeys(others))}')
    return tuple(notes)
