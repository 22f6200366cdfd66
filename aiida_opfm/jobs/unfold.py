"""The unfolding as a program, ``aiida-opfm-unfold``, for a scheduler to run beside the wavefunctions."""

import json
import sys
from pathlib import Path
from typing import Any

from ..core.errors import InputError, SymmetryError
from ..core.states.shells import Shell, hydrogenic_radial
from ..core.states.unfold import unfold
from ..formats.espresso.density import turn_to_spinors
from ..formats.espresso.save import SaveFolder
from ..formats.records import Record, pack_overlaps, pack_projections, unpack_crystal, unpack_selection
from .folder import REFUSAL, RESULT, SAVE, SETTINGS, read_record, write_record

#: The record of the crystal.
CRYSTAL = 'crystal'
#: The records in the folder of the result. The last is written last.
OVERLAPS, PROJECTIONS, PARAMETERS = 'overlaps', 'projections', 'parameters'
#: Those that are written only on request.
PLAIN, ADDED = 'plain_projections', 'added_projections'
#: The setting that asks only for the energies of a folder's scalar states, with the coupling added.
ENERGIES_OF = 'coupled_energies_of'
#: The one that asks to rewrite a folder's density for spinors, and the one that holds the direction of spin up.
SPINORS_FOR, AXIS = 'spinor_density_of', 'axis'
#: What the standard output says before the reason for which symmetry does not give the whole mesh.
BROKEN = 'Symmetry broken:'


def main() -> None:
    """Unfold the states in ``aiida.save``, as ``settings.json`` asks, and write the folder ``result``.

    This program is the one that lies beside the wavefunctions, so it also runs the steps that need them.
    """
    if Path(SAVE).exists() and not Path(SETTINGS).exists():
        from . import steps

        return steps.main()
    if len(sys.argv) > 1 or not Path(SETTINGS).is_file():
        sys.exit('aiida-opfm-unfold is run by AiiDA, as the code of the `opfm.unfold` calculation. Use aiida-opfm.')
    settings = json.loads(Path(SETTINGS).read_text())
    axis = settings.setdefault(AXIS, [0, 0, 1])
    try:
        if SPINORS_FOR in settings:
            return turn_to_spinors(Path(settings[SPINORS_FOR]), axis)
        if ENERGIES_OF in settings:
            states = SaveFolder(Path(settings[ENERGIES_OF])).coupled_states(axis)
            return write_record(Path(RESULT), Record({}, {'energies': states.energies, 'kpoints': states.kpoints}))
        return _unfold(settings)
    except SymmetryError as error:
        print(BROKEN, error)
        sys.exit(3)
    except InputError as error:
        print(REFUSAL, error)
        sys.exit(2)


def _unfold(settings: dict[str, Any]) -> None:
    crystal, save = unpack_crystal(read_record(Path(CRYSTAL))), SaveFolder(Path(SAVE))
    shells, hydrogenic = save.shells(crystal.symbols, settings['hydrogenic'])
    selection = unpack_selection(settings['selection'])
    radials = [hydrogenic_radial(momentum) for momentum in range(4)]
    added = [Shell(atom, radials[momentum]) for atom, momentum in settings.get('added_shells', ())]
    states = save.coupled_states(settings[AXIS]) if settings.get('add_coupling') else save.states()
    unfolded = unfold(states, crystal, tuple(settings['mesh']), selection, shells, added)
    projections = unfolded.projections if hydrogenic else save.in_projwfc_basis(unfolded.projections, shells)
    parameters = {
        'num_operations': unfolded.num_operations,
        'num_irreducible': unfolded.num_irreducible,
        'symmetry_defect': unfolded.defect,
        'hydrogenic': hydrogenic,
    }
    write_record(Path(RESULT, OVERLAPS), pack_overlaps(unfolded.overlaps))
    write_record(Path(RESULT, PROJECTIONS), pack_projections(projections))
    if settings.get('plain_spin'):
        write_record(Path(RESULT, PLAIN), pack_projections(unfolded.projections))
    if unfolded.added is not None:
        write_record(Path(RESULT, ADDED), pack_projections(unfolded.added))
    write_record(Path(RESULT, PARAMETERS), Record(parameters, {}))
    print(json.dumps(parameters))
