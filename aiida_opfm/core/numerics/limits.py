"""The largest problems that are accepted, checked before anything is allocated."""

from pathlib import Path

import psutil

from ..errors import InputError

MAX_ATOMS = 5000
MAX_BANDS = 2000
MAX_KPOINTS = 1_000_000
MAX_ORBITALS = 20_000
MAX_NEIGHBOURS = 48

_CGROUP_LIMITS = ('/sys/fs/cgroup/memory.max', '/sys/fs/cgroup/memory/memory.limit_in_bytes')


def check_atom_count(count: int) -> None:
    """Refuse a structure that has, or is about to get, more atoms than the limit."""
    if count > MAX_ATOMS:
        raise InputError(f'the structure has {count} atoms or more, and the limit is {MAX_ATOMS}: give a smaller cell')


def check_counts(kpoints: int, bands: int, orbitals: int = 1, neighbours: int = 1) -> None:
    """Refuse counts that are not positive, or are above the limits."""
    for name, count, limit in (
        ('k-points', kpoints, MAX_KPOINTS),
        ('bands', bands, MAX_BANDS),
        ('orbitals', orbitals, MAX_ORBITALS),
        ('neighbours', neighbours, MAX_NEIGHBOURS),
    ):
        if not 1 <= count <= limit:
            raise InputError(f'{count} {name} are outside the supported range of 1 to {limit}')


def check_size(kpoints: int, bands: int, orbitals: int = 1, neighbours: int = 12) -> None:
    """Refuse a problem that is above the limits, or whose search would not fit in this machine's memory."""
    check_counts(kpoints, bands, orbitals, neighbours)
    needed = 16 * kpoints * (bands**2 * (1.25 * neighbours + 20) + 3 * bands * orbitals)
    check_memory(needed, f'{kpoints} k-points with {bands} bands', 'use a coarser mesh or fewer bands')


def check_memory(needed: float, subject: str, cure: str) -> None:
    """Refuse to go on if ``needed`` bytes are more than this machine, or its container, has."""
    available = psutil.virtual_memory().total
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            available = min(available, int(text))
    if needed > available:
        raise InputError(
            f'{subject} would need about {needed / 1e9:.0f} GB of memory, and this machine has '
            f'{available / 1e9:.0f} GB: {cure}'
        )
