"""The settings of a user's own input of ``pw.x`` as inputs of a run. What is not used is named."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import ParsingError
from aiida.plugins import DataFactory

from ...core.errors import InputError
from ...espresso import hamiltonian, hubbard
from ...espresso.pseudos import check_spin_orbit
from ...espresso.pw import has_smaller_cell
from ...formats.espresso.settings import PwSettings
from ...formats.overrides import merged

#: What decides the density and the way to it, and is not carried to later runs.
_OF_THE_SCF = {
    'SYSTEM': ('occupations', 'smearing', 'degauss'),
    'ELECTRONS': ('mixing_mode', 'mixing_beta', 'mixing_ndim', 'electron_maxstep', 'conv_thr'),
}
_MOVING = ('relax', 'vc-relax', 'md', 'vc-md')


class Stated:
    """What a file's settings add to the inputs of a run, under the command line and the overrides.

    :param given: the overrides.
    :param soc: the choice of spin-orbit coupling on the command line.
    """

    def __init__(self, settings: PwSettings, structure: orm.StructureData, given: Mapping[str, Any], soc: bool | None):
        self.settings, self.structure, self.given = settings, structure, given
        self.scf, self.left_out = given.get('scf', {}), list(settings.left_out)
        self.system = self.scf.get('pw', {}).get('parameters', {}).get('SYSTEM', {})
        self.parameters = self._parameters()
        system = self.parameters['SYSTEM']
        if system.get('noncolin') is False:
            system.setdefault('lspinorb', False)
        self.soc = self.system.get('lspinorb', system.get('lspinorb')) if soc is None else soc
        if system.get('lspinorb') and not self.soc:
            system.pop('noncolin', None)

    def pseudos(self) -> dict[str, Any] | None:
        """Return the file's own pseudopotentials, if all of them are there and can serve."""
        files = {kind: self.settings.pseudo_files.get(kind) for kind in self.structure.get_kind_names()}
        if None in files.values():
            return None
        try:
            pseudos = load_pseudos(self.settings, self.structure)
            if self.soc is not None:
                check_spin_orbit(pseudos.values(), self.soc)
        except InputError as error:
            self.left_out.append(f'the pseudopotentials, in favour of the family, as {str(error).partition(": ")[0]}')
            return None
        return pseudos

    def keep_cutoffs_above(self, recommended: float | None) -> None:
        """Leave out cutoffs that were chosen for other pseudopotentials, and are too low for those of the family."""
        system = self.parameters['SYSTEM']
        cutoff = system.get('ecutwfc')
        if isinstance(cutoff, int | float) and recommended is not None and cutoff < recommended:
            self.left_out.append(f'`ecutwfc` = {cutoff:g} Ry and any `ecutrho`, as the family needs {recommended:g} Ry')
            self.parameters['SYSTEM'] = {key: system[key] for key in system.keys() - {'ecutwfc', 'ecutrho'}}

    def inputs(self, threshold: float) -> dict[str, Any]:
        """Return the inputs. The file's ``conv_thr`` counts if it is below the protocol's ``threshold``."""
        parameters = merged(self.parameters)
        stated = parameters['ELECTRONS'].get('conv_thr')
        if not isinstance(stated, int | float) or stated > threshold:
            parameters['ELECTRONS'].pop('conv_thr', None)
        inputs: dict[str, Any] = {'scf': {'pw': {'parameters': parameters}}}
        if (mesh := self._mesh()) is not None:
            inputs['scf']['kpoints'] = mesh
        if self.settings.hubbard and 'hubbard_u' not in self.system:
            if self.settings.projectors in hubbard.PROJECTORS:
                inputs |= {'hubbard': self.settings.hubbard, 'hubbard_projectors': self.settings.projectors}
            else:
                self.left_out.append(f'the Hubbard terms, which act on `{self.settings.projectors}` projectors')
        return inputs

    def notes(self, soc: bool) -> list[str]:
        """Return the warnings, once it is settled whether the run has spin-orbit coupling."""
        notes = [f'left out of the pw.x input: {part}' for part in self.left_out]
        if (kind := self._calculation) in _MOVING:
            notes.append(f'the pw.x input asks for `{kind}`, but the atoms stay where it lists them')
        if self.soc is None and soc:
            notes.append('spin-orbit coupling is added, which the pw.x input does not ask for: --no-soc leaves it out')
        elif self.soc is None:
            notes.append('the pseudopotentials have no spin-orbit coupling, which Z₂ needs: see --soc')
        return notes

    @property
    def _calculation(self) -> str:
        return str(self.settings.parameters['CONTROL'].get('calculation', 'scf')).lower()

    def _parameters(self) -> dict[str, dict[str, Any]]:
        stated = self.settings.parameters
        parameters = hamiltonian.defining(stated)
        # The occupations of a run at fixed density have had no say in that density.
        for title, keys in _OF_THE_SCF.items() if self._calculation not in ('nscf', 'bands') else ():
            parameters[title] |= {key: stated[title][key] for key in keys if key in stated[title]}
        if parameters['SYSTEM'].get('occupations') == 'from_input':  # Its card has been named.
            del parameters['SYSTEM']['occupations']
        if 'ecutwfc' in self.system:
            parameters['SYSTEM'].pop('ecutrho', None)
        for (title, key), reason in hamiltonian.not_carried(stated).items():
            parameters[title].pop(key, None)
            if key not in self.system:
                self.left_out.append(f'`{key}`: {reason}')
        if 'input_dft' in stated['SYSTEM'] and 'input_dft' not in parameters['SYSTEM']:
            parameters['SYSTEM'].pop('exx_fraction', None)
        self.left_out += [f'`{key}`' for key in ('lfcp', 'twochem') if stated['CONTROL'].get(key)]
        kinds = self.structure.get_kind_names()
        for key, value in parameters['SYSTEM'].items():
            if isinstance(value, Mapping):  # A file may list species that it has no atoms of.
                parameters['SYSTEM'][key] = {kind: value[kind] for kind in kinds if kind in value}
        return parameters

    def _mesh(self) -> orm.KpointsData | None:
        """Return the mesh of the SCF, unless it is that of a later run, or belongs to a cell that is not run."""
        mesh = self.settings.mesh
        if mesh is None or self.scf.keys() & {'kpoints', 'kpoints_distance'}:
            return None
        name = 'the mesh {}×{}×{}'.format(*mesh)
        job = {'parameters': merged(self.parameters, {'SYSTEM': self.system})}
        if self._calculation in ('nscf', 'bands'):
            self.left_out.append(f"{name}, which is not that of an SCF: --mesh sets the functions' mesh")
        elif self.given.get('primitive', True) and has_smaller_cell(self.structure, job):
            self.left_out.append(f'{name}, as a smaller cell is run: --keep-cell keeps both')
        else:
            return shifted_mesh(mesh)
        return None


def shifted_mesh(mesh: tuple[int, ...]) -> orm.KpointsData:
    """Return the node of three sizes and three shifts, as the card K_POINTS has them."""
    node = orm.KpointsData()
    node.set_kpoints_mesh(list(mesh[:3]), [shift / 2 for shift in mesh[3:]])
    return node


def load_pseudos(settings: PwSettings, structure: orm.StructureData) -> dict[str, Any]:
    """Return the node of each kind's pseudopotential: a stored one with the same content, if there is one."""
    upf: Any = DataFactory('pseudo.upf')
    nodes: dict[Path, Any] = {}
    pseudos = {}
    for kind in structure.kinds:
        path = settings.pseudo_files[kind.name]
        if not path.is_file():
            raise InputError(f'{path.name} is not in {path.parent}')
        if path not in nodes:
            try:
                nodes[path] = upf.get_or_create(path)
            except (OSError, ValueError, ParsingError) as error:
                raise InputError(f'{path.name} cannot be read as a UPF file: {error}') from None
        if nodes[path].element != kind.symbol:
            raise InputError(f'{path.name} is for {nodes[path].element}, not for {kind.symbol}')
        pseudos[kind.name] = nodes[path]
    return pseudos
