"""The namelists at the top of a Fortran input file."""

import re

from ...core.errors import InputError
from ..text import fortran_numbers

_START = re.compile(r'(?:^|(?<=/))[ \t]*[&$](?!end\b)([a-z]\w*)', re.M | re.I)
_TOKEN = re.compile(
    r"""(?P<comment>[!#].*)
    |(?P<end>/|[&$]end\b|\$)
    |(?P<next>&)
    |(?P<name>[a-z][\w%]*)\s*(?:\((?P<index>[^()=]*)\)\s*)?=
    |(?P<comma>[,;])
    |(?P<value>(?:\d+\*)?(?:'[^']*'|"[^"]*")|[^\s,;/!&$]+)""",
    re.X | re.I,
)
#: No array of pw.x that we read is longer than this.
_MAX_LENGTH = 1000


class Namelist:
    """The values of one namelist as they are written, by name and by index. A scalar has the index 1.

    Of an array with several indices only the first is kept, and its name is among the ``matrices``.
    """

    def __init__(self) -> None:
        self.values: dict[str, dict[int, str]] = {}
        self.matrices: set[str] = set()

    def elements(self, name: str) -> dict[int, bool | int | float | str]:
        """Return the elements that are set, each of the type that its spelling shows."""
        return {index: typed(word, name) for index, word in self.values.get(name, {}).items()}

    def text(self, name: str) -> str:
        """Return a string without its quotes, which is empty if it is not set."""
        return self.values.get(name, {}).get(1, '').strip('\'" ')

    def numbers(self, name: str) -> dict[int, float]:
        """Return the elements of an array that are set."""
        return {index: fortran_numbers(word, name)[0] for index, word in self.values.get(name, {}).items()}

    def number(self, name: str) -> float:
        """Return a real number, which is zero if it is not set."""
        numbers = self.numbers(name)
        if len(numbers) > 1:
            raise InputError(f'`{name}` has {len(numbers)} values: give one, with a point before its decimals')
        return numbers.get(1, 0.0)

    def integer(self, name: str, default: int) -> int:
        """Return an integer."""
        if not self.values.get(name):
            return default
        if not self.number(name).is_integer():
            raise InputError(f'`{name}` must be a whole number, and is {self.text(name)}')
        return int(self.number(name))

    def flag(self, name: str, default: bool) -> bool:
        """Return a logical value, of which Fortran reads only the first letter."""
        letter = self.text(name).lstrip('.')[:1].lower()
        if letter not in ('', 't', 'f'):
            raise InputError(f'`{name}` must be .true. or .false., and is {self.text(name)[:20]}')
        return letter == 't' if letter else default


def typed(word: str, name: str) -> bool | int | float | str:
    """Return the value of ``name`` as the type that its spelling shows."""
    if re.fullmatch(r'[-+]?\d{1,18}', word):
        return int(word)
    if re.match(r'[-+]?\.?\d', word):
        return fortran_numbers(word, name)[0]
    if logical := re.fullmatch(r'\.([tf]).*|([tf]|true|false)\.?', word.lower()):
        return (logical[1] or logical[2]).startswith('t')
    return word.strip('\'" ')


def parse_namelists(text: str) -> tuple[list[tuple[str, Namelist]], str]:
    """Return the namelists with their names in small letters, and the text outside them."""
    namelists, outside, position = [], [], 0
    while start := _START.search(text, position):
        outside.append(text[position : start.start()])
        namelist, position = _parse_one(text, start.end(), start[1])
        namelists.append((start[1].lower(), namelist))
    return namelists, '\n'.join([*outside, text[position:]])


def _parse_one(text: str, position: int, title: str) -> tuple[Namelist, int]:
    """Return the namelist whose body starts at ``position``, and where it ends."""
    namelist, index, after_value = Namelist(), 1, False
    values: dict[int, str] = {}
    for token in _TOKEN.finditer(text, position):
        if token['end']:
            return namelist, token.end()
        if token['next'] or index > _MAX_LENGTH:
            break
        if token['name']:
            values = namelist.values.setdefault(token['name'].lower(), {})
            if ',' in (token['index'] or ''):
                namelist.matrices.add(token['name'].lower())
            first = re.match(r'\s*(\d{1,3})', token['index'] or '')
            index, after_value = int(first[1]) if first else 1, False
        elif token['comma']:
            if not after_value:  # Nothing between two commas leaves an element as it is.
                index += 1
            after_value = False
        elif token['value']:
            repeated = re.fullmatch(r'(\d{1,3})\*(.*)', token['value'])
            times, word = (int(repeated[1]), repeated[2]) if repeated else (1, token['value'])
            if word:
                values.update(dict.fromkeys(range(index, index + times), word))
            index, after_value = index + times, True
    raise InputError(f'the namelist &{title} does not end: close it with a line that holds `/`')
