"""Opening files as codes, editors and archivers leave them."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..core.errors import InputError

_OPENERS: dict[bytes, Any] = {b'\x1f\x8b': gzip.open, b'BZh': bz2.open, b'\xfd7zXZ': lzma.open}
COMPRESSED = ('.gz', '.bz2', '.xz')
#: Files that people write, such as a .win with a million k-points, are smaller than this many bytes.
_MAX_TEXT = 200_000_000
#: Characters that word processors and web pages put in place of plain ones.
_LOOKALIKES = str.maketrans(
    dict.fromkeys('\u00a0\u2007\u2009\u202f\u3000', ' ')
    | dict.fromkeys('\u2212\u2010\u2011\u2013', '-')
    | dict.fromkeys('\u200b\ufeff\x1a', '')
)
_NUMBER = re.compile(r'(?:(\d{1,2})\*)?([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d{1,3})|([+-]\d{3}))?', re.I | re.A)


def find_file(seedname: Path, suffix: str) -> Path | None:
    """Return the file ``seedname + suffix``, plain or compressed, if there is one."""
    names = (Path(f'{seedname}{suffix}{packing}') for packing in ('', *COMPRESSED))
    return next((path for path in names if path.is_file()), None)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a plain or compressed file. Any failure to read it becomes an `InputError`."""
    try:
        with path.open('rb') as raw:
            start = raw.peek(8)
            opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
            yield opener(raw) if opener else raw
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f'cannot read {path}: {getattr(error, "strerror", None) or error}') from error


def encoding_of(start: bytes) -> str:
    """Return the encoding that the first bytes of a file show."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return 'utf-32'
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return 'utf-16'
    if len(start) >= 4 and start[:4].count(0) == 2:
        return 'utf-16-le' if start[0] else 'utf-16-be'
    return 'utf-8-sig'


def read_text(path: Path) -> str:
    """Return the text of a file, whatever its encoding and line ends. Only comments can hold more than ASCII."""
    with open_bytes(path) as stream:
        data = stream.read(_MAX_TEXT + 1)
    if len(data) > _MAX_TEXT:
        raise InputError(f'{path.name} is larger than {_MAX_TEXT // 10**6} MB: is it the right file?')
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode('cp1252', errors='replace')
    if '\0' in text:
        raise InputError(f'{path.name} is not a text file')
    return re.sub(r'\r+\n|\r', '\n', text).translate(_LOOKALIKES)


def fortran_numbers(text: str, where: str) -> list[float]:
    """Return the numbers in ``text`` as Fortran reads them: split by spaces or commas, with 1d-3 and 3*0.0."""
    numbers = []
    for word in text.replace(',', ' ').split():
        match = _NUMBER.fullmatch(word)
        value = match and float(f'{match[2]}e{match[3] or match[4] or 0}')
        if match is None or value is None or abs(value) > 1e100:
            raise InputError(f'{where}: `{word[:40]}` is not a number')
        numbers += [value] * int(match[1] or 1)
    return numbers


@contextmanager
def new_files(directory: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move to ``directory`` only once all are written, and overwrite nothing."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory, prefix='.incomplete-') as scratch:
            yield Path(scratch)
            names = os.listdir(scratch)
            refuse_existing(directory, names)
            for name in names:
                Path(scratch, name).rename(directory / name)
    except OSError as error:
        raise InputError(f'cannot write to {directory}: {error.strerror or error}') from error


def refuse_existing(directory: Path, names: list[str]) -> None:
    """Refuse to go on if ``directory`` cannot take files with these names without losing any."""
    parent = next(path for path in (directory, *directory.absolute().parents) if os.path.lexists(path))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f'{parent} is not a folder that can be written to: choose another')
    for name in sorted(names):
        if os.path.lexists(directory / name) or find_file(directory / name, ''):
            raise InputError(f'{directory / name} exists, and nothing is overwritten: choose another folder')
