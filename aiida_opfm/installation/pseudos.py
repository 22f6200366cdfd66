"""The demonstration pseudopotentials, generated on the spot by ``ld1.x``."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiida import orm
from aiida.manage import get_manager
from aiida_pseudo.common.units import U
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily

from ..core.errors import InputError
from ..espresso.pseudos import DEMO_FAMILY
from ..formats.espresso.stdout import error_message

#: The cutoff of the wavefunctions in Ry. They are norm-conserving, so that of the density is four times as high.
CUTOFFS = {
    'Al': 16.0,
    'As': 22.0,
    'Bi': 16.0,
    'Br': 26.0,
    'Ga': 18.0,
    'Ge': 20.0,
    'I': 22.0,
    'In': 16.0,
    'Mn': 45.0,
    'P': 22.0,
    'Pb': 16.0,
    'S': 28.0,
    'Sb': 18.0,
    'Se': 25.0,
    'Si': 20.0,
    'Sn': 16.0,
    'Te': 22.0,
    'Tl': 16.0,
}
_DESCRIPTION = 'PBE, fully relativistic, with no semicore shells. For demonstrations and tests, not for research.'
#: How many runs of ld1.x go on at once. Each spends much of its time waiting for MPI to start.
_CONCURRENT_RUNS = 6


def missing_elements() -> list[str]:
    """Return the elements that the demonstration family lacks. Another kind of group with its label lacks none."""
    group = _find_group()
    if group is None:
        return list(CUTOFFS)
    if not isinstance(group, CutoffsPseudoPotentialFamily) or group.pseudo_type not in (None, 'pseudo.upf'):
        return []
    return [element for element in CUTOFFS if element not in group.elements]


def extend_demo_family(ld1: str, elements: Sequence[str]) -> None:
    """Generate pseudopotentials with the executable ``ld1``, and add them to the family, which is made if need be.

    Its other pseudopotentials and their cutoffs stay as they are.
    """
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(_CONCURRENT_RUNS) as pool:
        paths = list(pool.map(lambda element: _generate(ld1, element, Path(scratch, element)), elements))
        pseudos = [UpfData(path) for path in paths]
    with get_manager().get_profile_storage().transaction():
        family = _find_group() or CutoffsPseudoPotentialFamily(label=DEMO_FAMILY, description=_DESCRIPTION).store()
        family.add_nodes([pseudo.store() for pseudo in pseudos])
        _add_cutoffs(family, elements)


def _find_group() -> CutoffsPseudoPotentialFamily | None:
    return orm.QueryBuilder().append(orm.Group, filters={'label': DEMO_FAMILY}).first(flat=True)


def _generate(ld1: str, element: str, folder: Path) -> Path:
    """Return the file that ``ld1`` makes for an element, in a new folder."""
    folder.mkdir()
    source = Path(__file__).with_name('ld1') / f'{element}.in'
    # Each run has a temporary folder of its own: Open MPI's runs would race to make and remove a common one.
    environment = {**os.environ, 'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1', 'TMPDIR': str(folder)}
    run = subprocess.run([ld1], input=source.read_text(), cwd=folder, env=environment, capture_output=True, text=True)
    if not (folder / f'{element}.upf').is_file():
        cause = error_message(run.stdout) or run.stderr.strip()[-300:]
        raise InputError(f'{ld1} did not make the pseudopotential of {element}: {cause}')
    return folder / f'{element}.upf'


def _add_cutoffs(family: CutoffsPseudoPotentialFamily, elements: Sequence[str]) -> None:
    """Give the new elements their cutoffs in each of the family's stringencies, in its unit."""
    tables = {
        name: (family.get_cutoffs(name), family.get_cutoffs_unit(name)) for name in family.get_cutoff_stringencies()
    }
    for stringency, (old, unit) in (tables or {'normal': ({}, 'Ry')}).items():
        ours = {element: U.Quantity(CUTOFFS[element], 'Ry').to(unit).magnitude for element in elements}
        cutoffs = old | {element: {'cutoff_wfc': cutoff, 'cutoff_rho': 4 * cutoff} for element, cutoff in ours.items()}
        # aiida-pseudo takes only a whole table, and a user may have added an element without a cutoff.
        if cutoffs.keys() == set(family.elements):
            family.set_cutoffs(cutoffs, stringency, unit=unit)
