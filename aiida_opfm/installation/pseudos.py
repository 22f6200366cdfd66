"""The demonstration pseudopotentials, generated on the spot by ``ld1.x``."""

import subprocess
import tempfile
from pathlib import Path

from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily

from ..core.errors import InputError
from ..formats.espresso.stdout import error_message
from ..workflows.protocols.pseudos import DEMO_FAMILY

#: The cutoff of the wavefunctions in Ry. They are norm-conserving, so that of the density is four times as high.
CUTOFFS = {'Al': 16.0, 'Bi': 16.0, 'Sb': 18.0, 'Se': 25.0, 'Si': 20.0, 'Te': 22.0}
_DESCRIPTION = 'PBE, fully relativistic, s and p valence. For demonstrations and tests, not for research.'


def create_demo_family(ld1: str) -> None:
    """Generate the pseudopotentials with the executable ``ld1``, and store them as a family with cutoffs."""
    with tempfile.TemporaryDirectory() as scratch:
        collected = Path(scratch, 'family')
        collected.mkdir()
        for element in CUTOFFS:
            source = Path(__file__).with_name('ld1') / f'{element}.in'
            run = subprocess.run([ld1], input=source.read_text(), cwd=scratch, capture_output=True, text=True)
            if not Path(scratch, f'{element}.upf').is_file():
                cause = error_message(run.stdout) or run.stderr.strip()[-300:]
                raise InputError(f'{ld1} did not make the pseudopotential of {element}: {cause}')
            Path(scratch, f'{element}.upf').rename(collected / f'{element}.upf')
        family = CutoffsPseudoPotentialFamily.create_from_folder(
            collected, DEMO_FAMILY, description=_DESCRIPTION, pseudo_type=UpfData
        )
    cutoffs = {element: {'cutoff_wfc': cutoff, 'cutoff_rho': 4 * cutoff} for element, cutoff in CUTOFFS.items()}
    family.set_cutoffs(cutoffs, 'normal', unit='Ry')
