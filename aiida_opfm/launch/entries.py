"""What a screen takes from a folder or a group."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from aiida import orm

from ..core.errors import InputError
from ..formats.structures.reader import INCAR, incar_beside, parser_of
from ..formats.text import encoding_of, open_bytes

LOGGER = logging.getLogger('aiida_opfm')

_STRUCTURE = re.compile(r'(POSCAR|CONTCAR|.*\.(m?cif|vasp|poscar|xsf|(ext)?xyz))(\.(gz|bz2|xz))?', re.I)
#: VASP's outputs that start as a POSCAR does.
_NO_STRUCTURE = re.compile(r'CHG|CHGCAR|AECCAR\d|LOCPOT|ELFCAR|PARCHG|XDATCAR')
#: A file shows within this many bytes whether it is a structure.
_HEAD = 200_000


@dataclass(frozen=True)
class Entry:
    """A file or a node, with the ``label`` of its run. The ``key`` changes when a file does."""

    key: str
    label: str
    source: Path | orm.Data


def entries_of(source: str | Path | orm.Group) -> list[Entry]:
    """Return the structures of a group, or every file of a folder and the structures in its subfolders."""
    if isinstance(source, orm.Group):
        structures = [node for node in source.nodes if isinstance(node, orm.StructureData | orm.CifData)]
        entries = [Entry(node.uuid, node.label, node) for node in sorted(structures, key=lambda node: node.ctime)]
    elif not Path(source).is_dir():
        raise InputError(f'{source} is neither a folder nor a group')
    else:
        files = {path.relative_to(source): path for path in sorted(_files(Path(source), set()))}
        files = {name: path for name, path in files.items() if name.parts != (INCAR,)}
        others = [name for name, path in files.items() if len(name.parts) > 1 and not _is_structure(path)]
        if others:
            names = ', '.join(sorted({ascii(name.name) for name in others})[:8])
            LOGGER.info('passing over %d files in subfolders that are no structures, such as %s', len(others), names)
        entries = [_entry(name, files[name]) for name in sorted(files.keys() - others)]
    if not entries:
        raise InputError(f'{source.label if isinstance(source, orm.Group) else source} holds no structures')
    return entries


def _files(folder: Path, visited: set[str]) -> Iterator[Path]:
    """Yield all that is not hidden. A folder that links lead to is entered once."""
    visited.add(os.path.realpath(folder))
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith('.'))
    except OSError as error:
        raise InputError(f'cannot read {folder}: {error.strerror}') from None
    for path in paths:
        if not path.is_dir():
            yield path
        elif os.path.realpath(path) not in visited:
            yield from _files(path, visited)


def _is_structure(path: Path) -> bool:
    """Return whether a file is named as a structure, so that a damaged one is listed too, or reads as one."""
    if _STRUCTURE.fullmatch(path.name):
        return path.name != 'CONTCAR' or (path.is_file() and path.stat().st_size > 0)  # VASP starts with an empty one.
    if path.is_file() and not _NO_STRUCTURE.match(path.name):
        with suppress(InputError), open_bytes(path) as stream:
            head = stream.read(_HEAD)
            return parser_of(head.decode(encoding_of(head), errors='replace').replace('\r\n', '\n')) is not None
    return False


def _entry(name: Path, path: Path) -> Entry:
    try:
        content = path.read_bytes() if path.is_file() else b''
        if (incar := incar_beside(path)) and b'MAGMOM' in (tags := incar.read_bytes()).upper():
            content += tags
    except OSError:
        content = b''
    key = hashlib.sha256(bytes(name) + b'/' + content).hexdigest()[:32]
    return Entry(key, str(name).encode(errors='replace').decode()[-255:], path)
