"""Reading and editing Wannier90's input file, ``.win``."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.lattice.mesh import KMesh, Shape, regular_kpoints, snap_kpoints
from ...core.model.interpolation import wigner_seitz
from ...core.numerics.limits import check_counts
from ...core.numerics.linalg import Array
from ..numbers import table
from ..text import fortran_numbers

#: Wannier90's default value of the bohr in Å, CODATA 2006.
BOHR = 0.52917720859
#: Wannier90's preconditioner is a dense matrix between the k-points. Beyond the first of these limits it takes longer
#: than the rest of an iteration, and beyond the second more than 64 MB.
_POINTS_PER_FUNCTION, _MAX_POINTS = 100, 2000

_BLOCK = re.compile(r'(begin|end)[\s:=_]*(\w+)(?: +[a-z]+)?', re.I)
_KEYWORD = re.compile(r'([a-z]\w*)(?:\s*[=:]|\s)\s*(.*)', re.I | re.A)
_NAME = re.compile(r'[a-z][a-z0-9_]*', re.A)


class Win:
    """The keywords and blocks of a ``.win``, or of an ``.nnkp``, which shares its syntax. Names are in lower case."""

    def __init__(self, text: str, name: str = 'the .win') -> None:
        self.name = name
        self.keywords: dict[str, str] = {}
        self.blocks: dict[str, list[tuple[int, str]]] = {}
        self._lines = text.rstrip('\n').replace('\t', ' ').split('\n')
        self._spans: dict[str, range] = {}
        block = None
        for number, raw in enumerate(self._lines, 1):
            line = re.split('[!#]', raw, maxsplit=1)[0].strip()
            marker = _BLOCK.fullmatch(line)
            if block is not None and marker:
                if (marker[1].lower(), marker[2].lower()) != ('end', block):
                    raise InputError(f'{self.where(number)}: expected `end {block}` before `{line}`')
                self._spans[block], block = range(self._spans[block].start, number), None
            elif block is not None and line:
                self.blocks[block].append((number, line))
            elif marker and marker[1].lower() == 'begin':
                block = self._claim(marker[2], number)
                self.blocks[block] = []
            elif not marker and (keyword := _KEYWORD.fullmatch(line)):
                self.keywords[self._claim(keyword[1], number)] = keyword[2]
            elif line:
                raise InputError(
                    f'{self.where(number)}: `{line[:60]}` is neither a keyword with a value nor in a block'
                )
        if block is not None:
            raise InputError(f'{name} has no `end {block}`: is it truncated?')

    def where(self, number: int) -> str:
        """Name a line for a message."""
        return f'{self.name}, line {number}'

    def integers(self, key: str, count: int = 1) -> list[int]:
        """Return the value of a keyword that holds ``count`` positive whole numbers."""
        if key not in self.keywords:
            raise InputError(f'{self.name} does not set `{key}`')
        where = self.where(self._spans[key].stop)
        values = fortran_numbers(re.sub(r'\s[A-Za-z(].*', '', self.keywords[key]), where)  # Words may follow.
        if len(values) != count or not all(value.is_integer() and 0 < value < 1e9 for value in values):
            raise InputError(f'{where}: `{key}` needs {count} positive whole number(s), not `{self.keywords[key]}`')
        return [int(value) for value in values]

    def number(self, key: str, default: float) -> float:
        """Return the value of a keyword that holds one number."""
        if key not in self.keywords:
            return default
        where = self.where(self._spans[key].stop)
        values = fortran_numbers(re.sub(r'\s[A-Za-z(].*', '', self.keywords[key]), where)  # A unit may follow.
        if len(values) != 1:
            raise InputError(f'{where}: `{key}` needs one number, not `{self.keywords[key]}`')
        return values[0]

    def flag(self, key: str) -> bool:
        """Return the value of a logical keyword that is false by default."""
        value = self.keywords.get(key, 'f').lower().strip('.,;')
        if value not in ('t', 'true', 'f', 'false'):
            raise InputError(f'{self.where(self._spans[key].stop)}: `{key}` must be true or false, not `{value}`')
        return value.startswith('t')

    def indices(self, key: str) -> list[int]:
        """Return the value of a keyword that lists numbers and ranges, such as ``1-4, 9``."""
        result: set[int] = set()
        for word in re.sub(r'\s*[-:]\s*', '-', self.keywords.get(key, '')).replace(',', ' ').replace(';', ' ').split():
            match = re.fullmatch(r'(\d{1,5})(?:-(\d{1,5}))?', word, re.A)
            if match is None:
                raise InputError(
                    f'{self.where(self._spans[key].stop)}: `{word}` is not a number or a range such as 1-4'
                )
            first, last = sorted((int(match[1]), int(match[2] or match[1])))
            result.update(range(first, last + 1))
        return sorted(result)

    def rows(self, block: str) -> tuple[float, list[tuple[int, str]]]:
        """Return the unit of length in Å that a block may start with, and its other lines."""
        if block not in self.blocks:
            raise InputError(f'{self.name} has no `{block}` block')
        rows = self.blocks[block]
        unit = re.fullmatch(r'(bohrs?)|ang[a-z]*|å', rows[0][1], re.I) if rows else None
        return BOHR if unit and unit[1] else 1.0, rows[1:] if unit else rows

    def vectors(self, rows: Iterable[tuple[int, str]], widths: tuple[int, ...] = (3,)) -> Array:
        """Return the first three numbers of each row."""
        vectors = []
        for number, line in rows:
            values = fortran_numbers(line, self.where(number))
            if len(values) not in widths or max(map(abs, values)) > 1e6:
                raise InputError(f'{self.where(number)}: expected three coordinates, not `{line[:60]}`')
            vectors.append(values[:3])
        return np.array(vectors).reshape(-1, 3)

    def atoms(self) -> tuple[Array, list[str], Array]:
        """Return the cell, the atoms' labels and their Cartesian positions, in Å."""
        unit, rows = self.rows('unit_cell_cart')
        if len(rows) != 3:
            raise InputError(
                f'the `unit_cell_cart` block of {self.name} needs `bohr` or `ang`, or neither, and 3 vectors'
            )
        cell = unit * self.vectors(rows)
        present = [block for block in ('atoms_frac', 'atoms_cart') if block in self.blocks]
        if len(present) > 1:
            raise InputError(f'{self.name} has both `atoms_frac` and `atoms_cart`: keep one')
        unit, rows = self.rows(present[0]) if present else (1.0, [])
        fields = [(number, [*re.split(r'[\s,]+', line, maxsplit=1), '']) for number, line in rows]
        positions = self.vectors(((number, words[1]) for number, words in fields), (3, 6))  # 6: pw.x's constraints.
        labels = [words[0] for _, words in fields]
        return cell, labels, positions @ cell if present == ['atoms_frac'] else unit * positions

    def crystal(self) -> Crystal:
        """Return the cell and atoms. Labels such as ``SE2`` become elements."""
        cell, labels, positions = self.atoms()
        return Crystal(cell, tuple(map(element, labels)), positions)

    def mesh(self) -> tuple[Shape, Array]:
        """Return the shape of the mesh, and its exact k-points in the file's order, or else in that of Wannier90 4."""
        shape = tuple(self.integers('mp_grid', 3))
        check_counts(shape[0] * shape[1] * shape[2], 1)
        if 'kpoints' not in self.blocks:
            return shape, regular_kpoints(shape)
        return shape, snap_kpoints(self.vectors(self.rows('kpoints')[1], (3, 4)), shape)

    def edited(self, changes: Mapping[str, Any], removed: Iterable[str]) -> str:
        """Return the text with some settings changed or added, and others removed. Old lines stay, as comments."""
        lines = list(self._lines)
        for key in {*changes, *removed} & self._spans.keys():
            for index in self._spans[key]:
                lines[index] = f'! {lines[index]}'
        return '\n'.join([*lines, '', '! Set by aiida-opfm', format_settings(changes)])

    def _claim(self, name: str, number: int) -> str:
        name = name.lower()
        if name in self._spans:
            raise InputError(f'{self.where(number)}: `{name}` is already set on line {self._spans[name].start + 1}')
        self._spans[name] = range(number - 1, number)
        return name


def element(label: str) -> str:
    """Return the element in an atom's label, such as ``SE2``."""
    return (re.match('[A-Za-z]{1,2}', label) or 'X')[0].capitalize()


def format_settings(settings: Mapping[str, Any]) -> str:
    """Return keywords as lines of a ``.win``. A list of strings is a block. No value can add a line of its own."""
    lines = []
    for key, value in settings.items():
        values = list(value) if isinstance(value, list | tuple) else [value]
        if not _NAME.fullmatch(key.lower()) or _BLOCK.fullmatch(key):
            raise InputError(f'`{key}` is not a Wannier90 keyword')
        for item in values:
            if (
                not isinstance(item, str | int | float)
                or re.search(r'[\x00-\x1f!#]', str(item))
                or _BLOCK.fullmatch(str(item).strip())
            ):
                raise InputError(
                    f'the Wannier90 setting `{key}` cannot be {item!r}: give a number, a flag or one line of text'
                )
        if isinstance(value, list | tuple) and all(isinstance(item, str) for item in values):
            lines += [f'begin {key}', *values, f'end {key}']
        else:
            lines.append(
                f'{key} = ' + ' '.join(str(item).lower() if isinstance(item, bool) else str(item) for item in values)
            )
    return '\n'.join(lines) + '\n'


def format_win(settings: Mapping[str, Any], crystal: Crystal, kpoints: Array) -> str:
    """Return a whole ``.win``."""
    return format_settings({**settings, **geometry_blocks(crystal, kpoints)})


def geometry_blocks(crystal: Crystal, kpoints: Array) -> dict[str, list[str]]:
    """Return the blocks of the cell, the atoms and the k-points, to all digits."""
    layout = '%20.14f %20.14f %20.14f'
    atoms = zip(crystal.symbols, table(layout, *crystal.positions.T).splitlines(), strict=True)
    blocks = {
        'unit_cell_cart': ['ang', *table(layout, *crystal.cell.T).splitlines()],
        'atoms_cart': ['ang', *(f'{symbol} {position}' for symbol, position in atoms)],
        'kpoints': table(layout, *kpoints.T).splitlines(),
    }
    if not crystal.symbols:
        del blocks['atoms_cart']
    return blocks


def format_ranges(indices: Iterable[int]) -> str:
    """Return sorted indices as ranges, such as ``1-4,9``."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and runs[-1][1] == index - 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    return ','.join(str(first) if first == last else f'{first}-{last}' for first, last in runs)


def minimisation_settings(centres: Array, spinors: bool, mesh: KMesh) -> dict[str, Any]:
    """Return the keywords of a run that starts from functions at the Cartesian ``centres``, and lets the spread settle.

    Fixed guiding centres put the branch of Wannier90's logarithm where ours is. Without them the spread of a layer in
    the middle of its cell, or of a large cell on a coarse mesh, comes out wrong.

    What is left to gain from our start lies along flat valleys. Conjugate gradients follow them only if they are not
    reset every five steps, as by default, and sooner with the preconditioner.
    """
    suffix = '(u)' if spinors else ''
    sizes = [int(size) for size in mesh.shape]
    # Wannier90 looks for the faces of the Wigner-Seitz cell within `ws_search_size` + 1 supercells, by default three.
    reach = np.ceil(2 * abs(wigner_seitz(mesh)[0]).max(axis=0) / sizes).astype(int) - 1
    return {
        **({'ws_search_size': np.maximum(reach, 2).tolist()} if reach.max() > 2 else {}),
        'mp_grid': sizes,
        'spinors': spinors,
        'num_wann': len(centres),
        'num_bands': len(centres),
        'guiding_centres': True,
        'num_guide_cycles': 1_000_000,
        'projections': [f'c={x:.6f},{y:.6f},{z:.6f}:s{suffix}' for x, y, z in centres],
        'num_iter': 2000,
        'num_cg_steps': 100,
        'precond': 1 < math.prod(sizes) <= min(_POINTS_PER_FUNCTION * len(centres), _MAX_POINTS),
        'conv_window': 5,
        'conv_tol': float(f'{1e-5 * len(centres):.3g}'),
    }
