"""A quick way through numbers in fixed columns, which is how Fortran writes the ``.mmn`` and the ``.amn``.

`NumberStream` takes over at the first irregularity: it reads any spelling, and names what is wrong.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...core.numerics.linalg import Array
from ..numbers import open_numbers
from ..text import open_bytes

#: The most bytes of one line.
_LINE = 200
#: Records of fewer lines than this are read sooner by `NumberStream`.
_MIN_LINES = 40
#: Single precision holds every whole number of this many digits.
_GROUP = 7
_FIELD = re.compile(rb' *-?\d+(?:\.\d{1,14})?(?=\s)')
_HEADER = re.compile(rb'[^\r\n]*\n *\d[ \d]*\n')
_LABELS = re.compile(rb'(?: *-?\d{1,5}(?=\s))+\n')


class _IrregularError(Exception):
    """The file does not keep to fixed columns."""


def read_records(path: Path, num_kpoints: int, count: int, *, labels: int, lines: int, fields: int) -> Iterator[Array]:
    """Yield the numbers of each of the ``count`` records that follow the header, and refuse a file that goes on.

    :param labels: how many whole numbers stand on a line of their own at the head of each record.
    :param lines: how many lines follow, with ``fields`` numbers each.
    """
    done = 0
    with suppress(_IrregularError):
        for record in _aligned_records(path, count, labels, lines, fields):
            yield record
            done += 1
        return
    with open_numbers(path) as numbers:
        numbers.skip_line()
        numbers.header(3)
        numbers.expect_kpoints(num_kpoints)
        for number in range(count):
            record = numbers.take(labels + lines * fields)
            if number >= done:
                yield record
        numbers.finish()


def _aligned_records(path: Path, count: int, labels: int, lines: int, fields: int) -> Iterator[Array]:
    with open_bytes(path) as stream:
        _require(lines >= _MIN_LINES and _HEADER.fullmatch(stream.readline(_LINE) + stream.readline(_LINE)))
        columns = None
        for _ in range(count):
            head = stream.readline(_LINE) if labels else b''
            _require(not labels or (len(head.split()) == labels and _LABELS.fullmatch(head)))
            first = stream.readline(_LINE)
            columns = columns or _Columns(first, lines, fields)
            numbers = columns.parse(first + stream.read((lines - 1) * len(first)))
            yield np.concatenate([[int(word) for word in head.split()], numbers.ravel()])
        _require(not stream.read(_LINE).strip() and not stream.read(1))


class _Columns:
    """Where the numbers of one line end, and where their decimal points are, to be asked of ``lines`` others."""

    def __init__(self, line: bytes, lines: int, fields: int) -> None:
        found = list(_FIELD.finditer(line))
        _require(len(found) == fields and b''.join(field[0] for field in found) + b'\n' == line)
        places, owners = np.full(len(line), -1), np.zeros(len(line), dtype=int)
        self._scales = np.ones(fields)
        for number, field in enumerate(found):
            digits = [column for column in range(*field.span()) if line[column] != ord('.')]
            places[digits[::-1]], owners[digits] = np.arange(len(digits)), number
            self._scales[number] = 10 ** len(field[0].partition(b'.')[2])
        # Digits are summed to groups in single precision, and the groups to whole numbers in double.
        columns = np.flatnonzero(places >= 0)
        groups, group = np.unique([owners[columns], places[columns] // _GROUP], axis=1, return_inverse=True)
        self._to_groups = np.zeros((len(line), groups.shape[1]), dtype=np.float32)
        self._to_groups[columns, group] = 10 ** (places[columns] % _GROUP)
        self._to_numbers = (groups[0, :, None] == np.arange(fields)) * 10.0 ** (_GROUP * groups[1, :, None])
        self._owners = (fields * np.arange(lines)[:, None] + owners).ravel()
        text = np.frombuffer(line * lines, dtype=np.uint8)
        self._text, self._fixed = text, (text == ord('.')) | (text == ord('\n'))
        self._ends = _ends(text)

    def parse(self, data: bytes) -> Array:
        """Return the numbers, one row for each line. They are rounded exactly as `float` rounds them."""
        text = np.frombuffer(data, dtype=np.uint8)
        _require(len(text) == len(self._text))
        digits = text - ord('0')
        is_digit, is_minus, is_blank = digits < 10, text == ord('-'), text == ord(' ')
        known = (self._fixed & (text == self._text)) | (~self._fixed & (is_digit | is_minus | is_blank))
        opens_number = is_blank[:-2] & is_digit[2:]
        _require(known.all() and np.array_equal(_ends(text), self._ends))
        _require(not is_minus[0] and not (is_minus[1:-1] & ~opens_number).any())
        groups = (digits * is_digit).reshape(-1, len(self._to_groups)).astype(np.float32) @ self._to_groups
        whole = groups.astype(float) @ self._to_numbers
        _require(whole.max() < 2**53)
        numbers = whole / self._scales
        numbers.ravel()[self._owners[np.flatnonzero(is_minus)]] *= -1
        return numbers


def _ends(text: Array) -> Array:
    """Return whether each character is the last of a word."""
    space = text <= ord(' ')
    return ~space[:-1] & space[1:]


def _require(condition: object) -> None:
    if not condition:
        raise _IrregularError
