"""Reading and writing millions of numbers as text, in pieces of bounded size."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.numerics.linalg import Array
from .text import encoding_of, fortran_numbers, open_bytes

_PIECE = 1 << 22
_LINE = 10_000
_MERGED = re.compile(r'(?<![\d.])\d{6,15}(?![\d.])')
_PLAIN = str.maketrans('dD,', 'ee ')
_DIGITS = np.array([f'{number:04d}'.encode() for number in range(10_000)]).view(np.uint32)
_WHOLE_PARTS = np.array([f' {sign}{digit}.'.encode() for digit in range(10) for sign in ' -']).view(np.uint32)
#: The characters of one part of a complex number, in fours.
_COMPLEX_PART = np.dtype([('whole', 'u4'), ('high', 'u4'), ('middle', 'u4'), ('low', 'u4'), ('end', 'u1')])


class NumberStream:
    """The numbers of a text file, in order."""

    def __init__(self, stream: IO[str], name: str) -> None:
        self.name = name
        self._stream = stream
        self._line = 1
        self._merged = False
        self._waiting = np.empty(0)

    def skip_line(self) -> None:
        """Pass over a line of comment."""
        self._stream.readline(_LINE)
        self._line += 1

    def header(self, count: int) -> list[int]:
        """Return the first ``count`` numbers of the next line, which are whole. Codes may add more after them."""
        while (line := self._stream.readline(_LINE)).isspace():
            self._line += 1
        if not line:
            raise InputError(f'{self.name} ends before its header: it is empty or truncated; write or copy it again')
        words = line.replace(',', ' ').split()[:count]
        if len(words) < count or not all(word.isascii() and word.isdigit() and len(word) < 19 for word in words):
            raise InputError(
                f'{self.name}, line {self._line}: expected {count} whole numbers, not `{line.strip()[:60]}`'
            )
        self._line += 1
        return [int(word) for word in words]

    def record(self, count: int) -> Array:
        """Return ``count`` numbers from the next lines and, as Fortran does, pass over the rest of the last one."""
        numbers: list[float] = []
        while len(numbers) < count:
            line = self._stream.readline(_PIECE)
            if not line:
                raise InputError(f'{self.name} ends early, at line {self._line}: it is truncated; copy it again')
            for word in line.replace(',', ' ').split():
                if len(numbers) < count:
                    numbers += fortran_numbers(word, f'{self.name}, line {self._line}')
            self._line += 1
        return np.array(numbers[:count])

    def expect_kpoints(self, count: int) -> None:
        """Prepare for indices that run into each other: pw2wannier90.x before 7.3 gives each only five columns."""
        self._merged = 10_000 <= count < 100_000

    def take(self, count: int) -> Array:
        """Return the next ``count`` numbers."""
        pieces = [self._waiting]
        while sum(map(len, pieces)) < count:
            piece = self._read()
            if piece is None:
                raise InputError(
                    f'{self.name} ends early, at line {self._line}: it is truncated; write or copy it again'
                )
            pieces.append(piece)
        numbers = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        self._waiting = numbers[count:]
        return numbers[:count]

    def finish(self) -> None:
        """Refuse a file that goes on."""
        while not len(self._waiting) and (piece := self._read()) is not None:
            self._waiting = piece
        if len(self._waiting):
            raise InputError(f'{self.name} holds more numbers than expected: are the files from the same run?')

    def _read(self) -> Array | None:
        text = self._stream.read(_PIECE) + self._stream.readline(_LINE)
        if not text:
            return None
        if self._merged:
            text = _MERGED.sub(lambda match: re.sub(r'\B(?=(\d{5})+$)', ' ', match[0]), text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter('error')  # Older NumPy only warns about text that it cannot read.
                numbers = np.empty(0) if text.isspace() else np.fromstring(text.translate(_PLAIN), sep=' ')
            if not (abs(numbers) < 1e100).all():
                raise ValueError
        except (ValueError, DeprecationWarning):
            numbers = self._read_slowly(text)
        self._line += text.count('\n')
        return numbers

    def _read_slowly(self, text: str) -> Array:
        """Read Fortran's rarer spellings, or name the line that holds no number."""
        numbers = []
        for index, line in enumerate(text.split('\n'), self._line):
            where = f'{self.name}, line {index}'
            if '**' in line or 'nan' in line.lower() or 'inf' in line.lower():
                raise InputError(
                    f'{where}: the code that wrote `{line.strip()[:60]}` overflowed or failed: run it again'
                )
            numbers += fortran_numbers(line, where)
        return np.array(numbers)


@contextmanager
def open_numbers(path: Path) -> Iterator[NumberStream]:
    """Open a plain or compressed file of numbers."""
    with open_bytes(path) as stream:
        encoding = encoding_of(stream.read(4))
        stream.seek(0)
        yield NumberStream(io.TextIOWrapper(stream, encoding, errors='replace'), path.name)


def complex_lines(values: Array) -> Array:
    """Return one line of 34 bytes for each complex value of modulus below 10: both parts, to twelve decimals."""
    parts = np.ascontiguousarray(values, dtype=complex).view(float).reshape(*values.shape, 2)
    digits = np.rint(abs(parts) * 1e12).astype(np.int64)
    text = np.empty(parts.shape, dtype=_COMPLEX_PART)
    for name in ('low', 'middle', 'high'):
        rest = digits // 10_000
        text[name] = _DIGITS.take(digits - 10_000 * rest)
        digits = rest
    text['whole'] = _WHOLE_PARTS.take(2 * digits + (parts < 0))
    text['end'][..., 0], text['end'][..., 1] = ord(' '), ord('\n')
    return text.view(np.uint8).reshape(*values.shape, 34)


def table(layout: str, *columns: ArrayLike) -> str:
    """Return one line for each entry of the ``columns``, formatted by the %-style ``layout``."""
    rows = np.column_stack([column.ravel() for column in np.broadcast_arrays(*columns)])
    return (layout + '\n') * len(rows) % tuple(rows.ravel().tolist())
