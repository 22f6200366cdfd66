"""From a protocol and a user's wishes to the inputs of `OpfmWorkChain` or `BlochStatesWorkChain`."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from aiida import orm
from aiida.engine import ProcessBuilder

from ...core.bands import parse_range
from ...core.errors import InputError
from ...core.lattice.mesh import even_mesh
from ...core.numerics.limits import check_counts
from ...core.symmetry.crystals import near_group, space_group
from ...core.symmetry.magnetism import collinear_axis, is_magnet, with_magnetic_kinds
from ...data.structures import kpoints_mesh, to_crystal
from ...espresso import coupling, magnetism, model
from ...espresso.cells import cell_to_run
from ...espresso.hamiltonian import check_can_be_carried, has_two_spins
from ...espresso.hubbard import kinds_named
from ...espresso.interface import wants_plots
from ...espresso.parallel import check_pools
from ...espresso.pseudos import check_spin_orbit, describe_pseudo, load_family
from ...espresso.pw import check_scf, check_structure, check_system, parent_jobs
from ...espresso.versions import check_version, with_hubbard, with_joined_species
from ...formats.espresso.settings import PwSettings
from ...formats.overrides import merged
from . import unfolding
from .codes import can_run, choose_codes
from .overrides import checked, fill_builder
from .stated import Stated

LOGGER = logging.getLogger('aiida_opfm')

#: The inputs that hold each step's code and options.
_STEPS = {
    'pw': (('scf', 'pw'), ('nscf', 'pw')),
    'pw2wannier90': (('pw2wannier90',),),
    'projwfc': (('projwfc',),),
    'wannier90': (('wannier90',),),
    'opfm': (('opfm',),),
    'unfold': (('unfolding',),),
}
_SERIAL = ('wannier90', 'opfm', 'unfold')
#: Our steps gain little from more threads than this.
_MOST_THREADS = 8
_WALL_TIME = 12 * 3600
#: The cutoff of the density over that of the states, for ultrasoft and PAW files that recommend none.
_AUGMENTED_RATIO = 8


def read_protocols() -> dict[str, Any]:
    """Return the content of ``protocols.yaml``."""
    return dict(yaml.safe_load(Path(__file__).with_name('protocols.yaml').read_text(encoding='utf-8')))


class Recipe:
    """The inputs that do not depend on the structure. A screen checks them once, before it starts anything.

    The arguments are those of `OpfmWorkChain.get_builder_from_protocol`, and:

    :param concurrent: how many runs are under way at once.
    :param defaults: inputs that hold unless the protocol or the overrides say otherwise.
    :param prefer_unfolding: unless the overrides say otherwise, unfold wherever that applies, and log why it does not.
    """

    def __init__(
        self,
        workchain: Any,
        codes: Mapping[str, Any] | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        soc: bool | None = None,
        pseudo_family: str | None = None,
        parent_folder: orm.RemoteData | None = None,
        concurrent: int = 1,
        defaults: Mapping[str, Any] | None = None,
        prefer_unfolding: bool = False,
    ) -> None:
        protocols = read_protocols()
        protocol = protocol or protocols['default_protocol']
        if protocol not in protocols['protocols']:
            raise InputError(f'there is no protocol `{protocol}`: choose from {", ".join(protocols["protocols"])}')
        overrides = dict(overrides or {})
        family = overrides.pop('pseudo_family', None)
        self.workchain, self.parent_folder, self.soc = workchain, parent_folder, soc
        given = plain_overrides(overrides, workchain)
        if reason := model.contradiction(given):
            raise InputError(reason)
        self.names_pseudos = bool(pseudo_family or family) or 'pseudos' in _at(given, ('scf', 'pw'))
        values = merged(protocols['default_inputs'], defaults or {}, protocols['protocols'][protocol])
        values = merged(values, _explicit_defaults(given))
        self.threshold, self.for_magnets = values['conv_thr_per_atom'], protocols['magnets']
        values = {key: value for key, value in values.items() if key in workchain.spec().inputs}

        named = {step: _at(given, paths[0]).get('code') for step, paths in _STEPS.items()}
        named |= {step: code for step, code in (codes or {}).items() if code is not None}
        steps = ['pw', 'pw2wannier90', 'wannier90']
        if given.get('projection_type') != 'hydrogenic':
            steps.append('projwfc')
        if (values | given).get('steps_as_jobs'):
            steps.append('opfm')
        if parent_folder is not None:
            named['pw'] = named['pw'] or parent_jobs(parent_folder)[0].inputs.code
        chosen = choose_codes(named, steps)
        prefer_unfolding = prefer_unfolding or (values | given).get('soc_from') == coupling.STATES
        self.prefer_unfolding = prefer_unfolding and 'unfold' not in given
        self.obstacles: set[str] = set()
        self.reads_states = bool(given.get('real_space')) or wants_plots(given.get('wannier90', {}))
        if (self.prefer_unfolding or given.get('unfold') or self.reads_states) and 'unfold' not in chosen:
            chosen |= choose_codes({'unfold': unfolding.code_beside(chosen['pw'])}, [])
        for step, code in chosen.items():
            for path in _STEPS[step]:
                own = job_options(code, options or {}, step in _SERIAL, concurrent)
                if step == 'opfm' and (values | given).get('steps_as_jobs'):
                    own = _with_threads(own, job_options(code, options or {}, False, concurrent))
                values = merged(values, _nested(path, {'code': code, 'metadata': {'options': own}}))
                if (codes or {}).get(step) is not None:
                    given = merged(given, _nested(path, {'code': code}))
        self.values, self.given = merged(values, given), given
        for step in ('scf', 'nscf'):
            check_pools(self.values[step]['pw'])

        if parent_folder is not None:
            check_parent_allows(given, soc, pseudo_family or family)
            del self.values['scf']
        elif 'pseudos' not in self.values['scf']['pw']:
            self.family = load_family(pseudo_family or family)
            self.values['pseudo_family'] = self.family.label
            if soc and not any(describe_pseudo(pseudo).relativistic for pseudo in self.family.nodes):
                check_spin_orbit(list(self.family.nodes)[:1], soc)
        scf = _at(self.values, ('scf', 'pw'))
        check_system(_at(scf, ('parameters', 'SYSTEM')))
        check_can_be_carried(_at(scf, ('parameters',)), scf.get('settings'))
        fill_builder(workchain.get_builder(), self.values)

    def builder(self, structure: orm.StructureData | None, settings: PwSettings | None = None) -> ProcessBuilder:
        """Return the builder for a structure, with the ``settings`` of its file, or for the parent folder."""
        if (structure is None) == (self.parent_folder is None):
            raise InputError('give either a structure, or the `parent_folder` of a finished SCF or NSCF')
        values, notes = self._for_parent() if structure is None else self._for_structure(structure, settings)
        builder = fill_builder(self.workchain.get_builder(), values)
        if structure is not None:
            cell = cell_to_run(builder._inputs(prune=True))
            if is_magnet(crystal := to_crystal(cell)):
                with_magnetic_kinds(crystal)  # It refuses too many.
            notes += _near_group_notes(structure, cell)
        if 'notes' not in self.workchain.spec().inputs:
            for note in notes:
                LOGGER.warning(note)
        elif notes:
            builder['notes'] = orm.List([*values.get('notes', ()), *notes])
        return builder

    def _for_parent(self) -> tuple[dict[str, Any], list[str]]:
        earlier: Any = parent_jobs(self.parent_folder)[0].inputs  # type: ignore[arg-type]
        job = {'parameters': earlier.parameters, 'pseudos': earlier.pseudos}
        notes = check_version(self.values['nscf']['pw']['code'], earlier.structure, job, card=False)
        values = self.values | self._route(earlier.pseudos) | {'parent_folder': self.parent_folder}
        return _with_possible_source(values, earlier.parameters, notes), notes

    def _for_structure(
        self, structure: orm.StructureData, settings: PwSettings | None
    ) -> tuple[dict[str, Any], list[str]]:
        check_structure(structure)
        for values in (self.values, self.values['scf']):
            if 'kpoints' not in values and isinstance(values['kpoints_distance'], int | float):
                check_counts(math.prod(even_mesh(to_crystal(structure), values['kpoints_distance'])), 1)
        values, threshold = self.values, self.threshold * len(structure.sites)
        moments = magnetism.moments_of(values | {'structure': structure})
        if moments.any():
            values = merged(values, {'scf': self.for_magnets['scf']}, self.given)
            threshold = min(threshold, self.for_magnets['conv_thr_per_atom'] * len(moments))
        stated = settings and Stated(settings, structure, _explicit_defaults(self.given) | self.given, self.soc)
        own = stated.pseudos() if stated and not self.names_pseudos else None
        pseudos = own or values['scf']['pw'].get('pseudos') or self._pseudos(structure)
        recommended = None if own else self._recommended(structure)
        if stated:
            if 'ecutwfc' not in stated.system:
                stated.keep_cutoffs_above(recommended and recommended[0])
            values = merged(values, checked(stated.inputs(threshold), self.workchain.spec().inputs), self.given)

        pw = values['scf']['pw']
        system = _for_each_kind(pw['parameters']['SYSTEM'], structure)
        check_system(system)
        # With a lower ratio the d levels of a magnet move by tens of meV.
        if ('ecutrho' in system or moments.any()) and 'scalar_cutoff_ratio' not in self.given:
            values = {key: value for key, value in values.items() if key != 'scalar_cutoff_ratio'}
        soc = system.get('lspinorb') if self.soc is None else self.soc
        if soc is None:
            soc = not has_two_spins(system) and any(describe_pseudo(pseudo).relativistic for pseudo in pseudos.values())
        check_spin_orbit(pseudos.values(), soc)
        defaults = {
            'SYSTEM': _cutoffs(recommended, pseudos, system.get('ecutwfc')),
            'ELECTRONS': {'conv_thr': threshold},
        }
        # With no starting magnetisation, pw.x keeps time reversal.
        spinors = {'lspinorb': True, 'noncolin': True} if soc else {}
        if not soc and 'lspinorb' in system:
            spinors = {'lspinorb': False}
        if moments.any() and collinear_axis(moments) is None:
            spinors['noncolin'] = True
        parameters = merged(defaults, pw['parameters'] | {'SYSTEM': system}, {'SYSTEM': spinors})
        job = {**pw, 'pseudos': pseudos, 'parameters': parameters}
        check_scf(job, structure)

        notes = stated.notes(soc) if stated else []
        unused = [term for term in self.given.get('hubbard', ()) if not kinds_named(term.split('-')[0], structure)]
        notes += [f'the Hubbard term {term} is for no atom of this crystal' for term in unused]
        values = with_hubbard(
            values | self._route(pseudos) | {'structure': structure, 'scf': values['scf'] | {'pw': job}}
        )
        for code in {values[step]['pw']['code'].uuid: values[step]['pw']['code'] for step in ('scf', 'nscf')}.values():
            notes += check_version(
                code, structure, values['scf']['pw'], bool(values.get('hubbard')), 'hubbard' in values
            )
        notes += magnetism.notes_on_moments(values)
        return _with_possible_source(with_joined_species(values), parameters, notes), notes

    def _route(self, pseudos: Mapping[str, Any]) -> dict[str, bool]:
        """Return the input that chooses the route to the overlaps, where that is ours to choose."""
        codes = self.values.get('unfolding', {}).get('code'), self.values['nscf']['pw']['code']
        if self.values.get('unfold'):
            unfolding.check_applies(*codes, pseudos)
        if self.reads_states and (reason := unfolding.obstacle(*codes, pseudos)):
            raise InputError(
                f'the functions cannot be put on a grid, as {reason}. Leave out --real-space and `wannier_plot`'
            )
        if not self.prefer_unfolding:
            return {}
        reason = unfolding.obstacle(*codes, pseudos)
        if reason is not None and reason not in self.obstacles:
            self.obstacles.add(reason)
            LOGGER.info('computing the whole mesh, and not unfolding it, as %s', reason)
        return {'unfold': reason is None}

    def _pseudos(self, structure: orm.StructureData) -> dict[str, Any]:
        missing = sorted(structure.get_symbols_set() - set(self.family.elements))
        if missing:
            raise InputError(
                f'the family {self.family.label} has no pseudopotential for {", ".join(missing)}: '
                'install another with `aiida-pseudo install`, and choose it with --pseudo-family'
            )
        return dict(self.family.get_pseudos(structure=structure))

    def _recommended(self, structure: orm.StructureData) -> tuple[float, float] | None:
        """Return the family's cutoffs of the states and the density in Ry, if it has any."""
        try:
            return self.family.get_recommended_cutoffs(structure=structure, unit='Ry')
        except (AttributeError, ValueError):
            return None


def _with_possible_source(values: dict[str, Any], parameters: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Return the inputs with spinors for a coupling that cannot be added to scalar states, and note why."""
    if values.get('soc_from') != coupling.STATES:
        return values
    if parameters.get('SYSTEM', {}).get('lspinorb'):
        if (reason := coupling.obstacle(values)) is None:
            return values
        notes.append(f'pw.x computes spinors, and the coupling is not added to scalar states, as {reason}')
    return {key: value for key, value in values.items() if key not in ('soc_from', 'scalar_cutoff_ratio')}


def _cutoffs(
    recommended: tuple[float, float] | None, pseudos: Mapping[str, Any], given: float | None
) -> dict[str, Any]:
    """Return the recommended cutoffs. If that of the states is ``given``, the density's keeps its ratio to it."""
    if recommended is not None:
        wavefunctions, density = recommended
        return (
            {'ecutwfc': wavefunctions, 'ecutrho': density}
            if given is None
            else {'ecutrho': given * density / wavefunctions}
        )
    if given is None:
        raise InputError(
            'the pseudopotentials come with no recommended cutoffs: set them with `aiida-pseudo family cutoffs set`, '
            'or give `scf.pw.parameters.SYSTEM.ecutwfc` in the overrides'
        )
    augmented = any(describe_pseudo(pseudo).augmented for pseudo in pseudos.values())
    return {'ecutrho': _AUGMENTED_RATIO * given} if augmented else {}


def _for_each_kind(system: Mapping[str, Any], structure: orm.StructureData) -> dict[str, Any]:
    """Return a namelist in which what is set for an element is set for each of its kinds."""
    return {
        key: {kind: value[name] for name in value for kind in kinds_named(name, structure) or [name]}
        if isinstance(value, Mapping)
        else value
        for key, value in system.items()
    }


def _near_group_notes(given: orm.StructureData, run: orm.StructureData) -> list[str]:
    crystal = to_crystal(run)
    if (near := near_group(to_crystal(given), crystal)) is None:
        return []
    return [
        f'the crystal is run in the space group {space_group(crystal)}, and lies within {near[1]:g} Å of the group '
        f'{near[0]}. If that is the noise of a relaxation, it costs time and can open a gap that symmetry closes: '
        f'--symprec {near[1]:g} idealises it'
    ]


def check_parent_allows(overrides: Mapping[str, Any], soc: bool | None, pseudo_family: str | None) -> None:
    """Refuse choices that a finished run of ``pw.x`` has made already."""
    scf = overrides.get('scf')
    changed = isinstance(scf, Mapping) and isinstance(scf.get('pw'), Mapping) and 'parameters' in scf['pw']
    if (
        changed
        or soc is not None
        or pseudo_family
        or overrides.keys() & {'symprec', 'hubbard', 'moments', 'axis', 'pseudo_family'}
    ):
        raise InputError(
            'a finished run has fixed the SCF, its structure, its pseudopotentials and the spin-orbit coupling'
        )


def changed_jobs(values: Mapping[str, Any], codes: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return what other ``codes`` and scheduler ``options`` change in the complete inputs of a run."""
    earlier = {step: _at(values, paths[-1]).get('code') for step, paths in _STEPS.items()}
    usable = {step: code for step, code in earlier.items() if code is not None and can_run(code)}
    changes: dict[str, Any] = {}
    for step, code in choose_codes(
        usable | dict(codes), [step for step in earlier if earlier[step] is not None]
    ).items():
        for path in _STEPS[step]:
            job = _at(values, path)
            if not job and step == 'pw':
                continue
            moved = 'code' not in job or job['code'].computer != code.computer
            before = {} if moved else _at(job, ('metadata', 'options'))
            metadata = {'options': job_options(code, merged(before, options), step in _SERIAL)}
            changes = merged(changes, _nested(path, {'code': code, 'metadata': metadata}))
    return changes


def job_options(
    code: orm.AbstractCode, options: Mapping[str, Any], serial: bool, concurrent: int = 1
) -> dict[str, Any]:
    """Return the scheduler options of one step. A serial step takes one process, whatever the others take.

    :param concurrent: how many runs share the cores of a computer that has no queue.
    """
    computer = code.computer
    resources = dict(options.get('resources', {}))
    if computer is None or computer.get_scheduler().job_resource_class.accepts_default_mpiprocs_per_machine():
        resources.setdefault('num_machines', 1)
        if serial:
            resources = {**resources, 'num_machines': 1, 'num_mpiprocs_per_machine': 1}
            resources.pop('tot_num_mpiprocs', None)
        elif not resources.keys() & {'num_mpiprocs_per_machine', 'tot_num_mpiprocs'}:
            cores = (computer and computer.get_default_mpiprocs_per_machine()) or 1
            shared = computer is not None and computer.scheduler_type == 'core.direct'
            resources['num_mpiprocs_per_machine'] = max(cores // concurrent, 1) if shared else cores
    elif serial or 'tot_num_mpiprocs' not in resources:
        resources['tot_num_mpiprocs'] = 1
    result = {'max_wallclock_seconds': _WALL_TIME, **options, 'resources': resources}
    if serial:
        result.pop('withmpi', None)
    elif code.with_mpi is not None:  # aiida-quantumespresso's default would contradict a serial code.
        result['withmpi'] = code.with_mpi
    return result


def _with_threads(serial: dict[str, Any], parallel: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of one process that has the cores which a parallel step has on one machine."""
    resources = parallel['resources']
    cores = resources.get('num_mpiprocs_per_machine', 1) * resources.get('num_cores_per_mpiproc', 1)
    return merged(serial, {'resources': {'num_cores_per_mpiproc': min(cores, _MOST_THREADS)}}) if cores > 1 else serial


def plain_overrides(overrides: Mapping[str, Any], workchain: Any) -> dict[str, Any]:
    """Return checked overrides, with the meshes and the range of bands in the form of their ports."""
    given = checked(overrides, workchain.spec().inputs)
    for values in (given, given.get('scf', {})):
        if 'kpoints' in values and not isinstance(values['kpoints'], orm.KpointsData):
            shape = values['kpoints']
            if not (isinstance(shape, Sequence) and len(shape) == 3 and all(type(n) is int and n > 0 for n in shape)):
                raise InputError(f'a mesh is three positive whole numbers, such as [6, 6, 1], not `{shape}`')
            check_counts(math.prod(shape), 1)
            values['kpoints'] = kpoints_mesh(shape)
    if isinstance(given.get('bands'), str | int):
        bands = parse_range(str(given['bands']))
        given['bands'] = [bands.start + 1, bands.stop]
    return given


def _explicit_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that change with an explicit mesh or bands, which refer to the cell as it is given."""
    defaults: dict[str, Any] = {'max_refinements': 0} if 'kpoints' in given else {}
    if 'max_refinements' in (explicit := defaults | dict(given)):
        defaults['model_refinements'] = explicit['max_refinements']
    if 'kpoints' in given or 'bands' in given or 'kpoints' in given.get('scf', {}):
        defaults['primitive'] = False
    return defaults


def _at(values: Mapping[str, Any], path: Sequence[str]) -> Mapping[str, Any]:
    return _at(values.get(path[0], {}), path[1:]) if path else values


def _nested(path: Sequence[str], value: dict[str, Any]) -> dict[str, Any]:
    return {path[0]: _nested(path[1:], value)} if path else value
