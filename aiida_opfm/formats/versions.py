"""The versions of Quantum ESPRESSO and Wannier90: how a code is asked for its own, and all that depends on it.

A version that is not known is ``None``. It is taken for Wannier90 3.1, and nothing is refused for it.
"""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ase.data import chemical_symbols

Version = tuple[int, ...]

#: How long a code may take to name its version, in seconds. Most of it is the start of MPI.
PATIENCE = 30
#: The keywords of SYSTEM that the card HUBBARD has replaced.
_OLD_HUBBARD = re.compile(r'lda_plus_u(_kind)?|u_projection_type|backall|hubbard_(u|u_back|j|j0|v|parameters)')
#: The shell on which a pw.x without that card puts an element's U. It takes no other element.
HUBBARD_SHELLS = {'H': '1s', 'C': '2p', 'N': '2p', 'O': '2p', 'Ga': '3d', 'In': '4d'} | {
    symbol: shell
    for shell, first, last in (('3d', 22, 30), ('4d', 40, 48), ('5d', 72, 80), ('4f', 58, 71), ('5f', 90, 103))
    for symbol in chemical_symbols[first : last + 1]
}


def parse_version(text: str | None) -> Version | None:
    """Return the numbers in a version such as ``6.7MaX`` or ``4.0.1``."""
    match = re.match(r'\d+(\.\d+)+', text or '')
    return match and tuple(map(int, match[0].split('.')))


def version_text(version: Version) -> str:
    """Return a version as people write it."""
    return '.'.join(map(str, version))


def stated_version(output: str) -> str | None:
    """Return the version that a code names as it starts, in its log, or for ``--version``."""
    match = re.search(r'(?:Program \S+ v\.|Wannier90: *|Release: *)(\d\S*)', output)
    return match and match[1]


def question(executable: str) -> str:
    """Return the command, for a quoted ``executable``, that prints its version. pw.x does so, and misses its input."""
    return f'{executable} --version </dev/null'


@cache
def ask_here(script: str, _modified: float) -> Version | None:
    """Return the version that a shell script prints. It is asked again if its code's file has been modified."""
    with tempfile.TemporaryDirectory() as folder, suppress(OSError, subprocess.TimeoutExpired):
        answer = subprocess.run(['bash', '-c', script], cwd=folder, capture_output=True, timeout=PATIENCE)
        return parse_version(stated_version(answer.stdout.decode(errors='replace')))
    return None


def wannier90_on_path() -> Version | None:
    """Return the version of the ``wannier90.x`` that a user would run."""
    path = shutil.which('wannier90.x')
    return ask_here(question(shlex.quote(os.path.abspath(path))), os.path.getmtime(path)) if path else None


def reads_hdf5(executable: Path) -> bool | None:
    """Return whether a pw.x stores its density as HDF5, and so reads no other, if its own file shows that."""
    with suppress(OSError):
        content = executable.read_bytes()
        if b'charge-density' in content:  # A script, or a stub that loads a library, shows nothing.
            return b'libhdf5' in content or b'H5open' in content
    return None


def kshell_keyword(version: Version | None) -> dict[str, Any]:
    """Return what makes Wannier90 read a ``.kshell``. Version 4 ignores the old keyword, and 3.1 refuses the new."""
    return {'kmesh_shell_from_file': True} if version and version >= (4,) else {'devel_flag': 'kmesh_degen'}


def has_hubbard_card(version: Version) -> bool:
    """Return whether pw.x takes Hubbard terms from the card HUBBARD, and no longer from SYSTEM."""
    return version >= (7, 1)


def has_u_for_spinors(version: Version) -> bool:
    """Return whether the card HUBBARD can give spinors a U with no J."""
    return version >= (7, 3)


def joins_species(version: Version) -> bool:
    """Return whether pw.x can find the operations that exchange two species of one element."""
    return version >= (7, 4)


def old_hubbard_keywords(system: Mapping[str, Any]) -> list[str]:
    """Return those keywords of SYSTEM that a pw.x with the card HUBBARD stops at."""
    return [key for key, value in system.items() if value and _OLD_HUBBARD.fullmatch(key.partition('(')[0])]


def averages_with_hubbard(version: Version) -> bool:
    """Return whether pw.x runs a Hubbard term on fully relativistic pseudopotentials without spin-orbit coupling."""
    return version < (7, 3, 1)


def stores_hubbard_in_hartree(version: Version) -> bool:
    """Return whether the XML file of pw.x is known to give U in Hartree. That of 6.7 has eV in its input part."""
    return version >= (7, 5)


def has_paw_fault(version: Version) -> bool:
    """Return whether pw.x has the fault in fully relativistic PAW that the release notes of 6.8 name."""
    return version[:2] == (6, 7)


def tells_kinds_apart(version: Version, names: Collection[str]) -> bool:
    """Return whether the species still differ once pw.x has cut their names, as 6.7 does after three characters."""
    return version >= (6, 8) or len({name[:3].lower() for name in names}) == len(names)
