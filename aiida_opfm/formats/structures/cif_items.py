"""The items of the one block of a CIF that holds a structure."""

import re
from collections.abc import Iterable
from typing import cast

import gemmi

from ...core.errors import InputError
from ...core.numerics.limits import check_atom_count
from ..text import fortran_numbers
from .atoms import check_single

_COORDINATES = ('_atom_site_fract_x', '_atom_site_cartn_x')


class Items:
    """The values under each tag. Tags are in small letters, with `_` for the dot of mmCIF."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self._block = block
        written = [tag for item in block for tag in _tags_of(item)]
        self.tags = {tag.lower().replace('.', '_'): tag for tag in written}

    def count(self, tag: str) -> int:
        """Return how many values a tag has."""
        return len(self._block.find_values(self.tags[tag])) if tag in self.tags else 0

    def column(self, *tags: str) -> list[str]:
        """Return the values of the first of the tags that has any. Unknown ones, `?` and `.`, are empty."""
        for tag in filter(self.tags.__contains__, tags):
            values = [gemmi.cif.as_string(value).strip() for value in self._block.find_values(self.tags[tag])]
            if set(values) - {'', '?', '.'}:
                return ['' if value in ('?', '.') else value for value in values]
        return []

    def text(self, *tags: str) -> str:
        """Return the value of the first of the tags that has one, or an empty string."""
        return next(iter(self.column(*tags)), '')


def structure_items(text: str) -> Items:
    """Return the block with the atoms. Blocks without any, such as one about the publication, are skipped."""
    blocks = [Items(block) for block in _document(text)]
    check_atom_count(max((block.count(tag) for block in blocks for tag in _COORDINATES), default=0))
    structures = [block for block in blocks if block.column(*_COORDINATES)]
    if not structures:
        raise InputError('the CIF lists no atoms under _atom_site_fract_x: is the file cut short?')
    check_single(len(structures))
    return structures[0]


def number_of(value: str, tag: str) -> float:
    """Return a number without its uncertainty in brackets. A fraction such as 1/3 is taken too."""
    if fraction := re.fullmatch(r'([-+]?\d{1,9})/([1-9]\d{0,8})', value):
        return int(fraction[1]) / int(fraction[2])
    plain = re.sub(r'\([\d.]*\)?', '', value)
    if not re.fullmatch(r'[^\s,*]+', plain):
        raise InputError(f'{tag} is `{value[:40] or "?"}` in the CIF: give a number, with a point before its decimals')
    return fortran_numbers(plain, tag)[0]


def _document(text: str) -> Iterable[gemmi.cif.Block]:
    """Parse the text, and if it breaks the syntax, parse it again after mending what does not concern the structure."""
    text = text.encode('ascii', errors='replace').decode()
    try:
        return gemmi.cif.read_string(text)
    except (ValueError, RuntimeError):
        pass
    try:
        document = gemmi.cif.read_string(_mended(text), check_level=0)
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r'^\w+:(\d+)\S*', r'line \1:', str(error))[:200]
        raise InputError(f'the CIF is damaged, or cut short: {cause}') from error
    for block in document:
        values: dict[str, list[str]] = {}
        for item in block:
            tags = _tags_of(item)
            written = item.loop.values if item.loop else _pair_of(item)[1:]
            for index, tag in enumerate(tags):
                column = written[index :: len(tags)]
                if _is_structural(tag) and values.setdefault(tag.lower(), column) != column:
                    raise InputError(f'the CIF gives {tag} twice, with different values: keep one')
    return document


def _pair_of(item: gemmi.cif.Item) -> list[str]:
    """Return the tag and the value of an item outside a loop, and nothing for any other."""
    return list(cast('Iterable[str] | None', item.pair) or ())


def _tags_of(item: gemmi.cif.Item) -> list[str]:
    return item.loop.tags if item.loop else _pair_of(item)[:1]


def _is_structural(tag: str) -> bool:
    return bool(
        re.match(r'_(cell.(length|angle)|symmetry|space_group|atom_site.(?!aniso)|chemical_formula.sum)', tag, re.I)
    )


def _mended(text: str) -> str:
    """Return the text with a block's header, with quotes around values with spaces, and without what we never read."""
    lines, in_text, in_loop, skipping = text.split('\n'), False, False, False
    header = next((index for index, line in enumerate(lines) if re.match(r'\s*data_', line, re.I)), None)
    for index, line in enumerate(lines):
        words = line.split(maxsplit=1)
        if line.startswith(';') or in_text:
            in_text ^= line.startswith(';')
        elif not words or words[0].startswith('#'):
            continue
        elif words[0].lower().startswith('data_'):
            lines[index], in_loop, skipping = f'data_{index}', False, False
        elif words[0].lower() == 'loop_':
            first = re.search(r'(?<!\S)_\S+', ' '.join(lines[index : index + 20]))
            in_loop, skipping = True, bool(first and not re.match('_(atom|symmetry|space_group)', first[0], re.I))
            skipping = skipping or bool(first and 'aniso' in first[0])
        elif words[0].startswith('_') and not in_loop:
            skipping = not re.match('_(atom|cell|symmetry|space_group|chemical_formula)', words[0], re.I)
            value = re.split(r'(?:^|\s)#', ''.join(words[1:]))[0].strip()
            if ' ' in value and not re.search(r'^[\'"]|\s_', value):
                lines[index] = f'{words[0]} "{value}"'
        elif not words[0].startswith('_'):
            in_loop = False
        if skipping or index < (header or 0):
            lines[index] = ''
    return ('data_0 ' if header is None else '') + '\n'.join(lines)
