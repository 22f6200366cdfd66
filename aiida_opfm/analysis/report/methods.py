"""The paragraph of methods. It tells only of steps that have succeeded, with the settings that they had."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aiida import orm

from ...espresso.hamiltonian import defining
from ...espresso.pseudos import original
from ..phrases import Row
from .papers import Citations, Paper
from .steps import Step, pseudos_of
from .verdict import energy_text

#: The keywords that define the Hamiltonian, and have words of their own here.
_TOLD = ('ecutwfc', 'ecutrho', 'lspinorb')
#: Quantum ESPRESSO's unit of the electric field, in V/Å.
_FIELD_UNIT = 51.422


@dataclass(frozen=True)
class Methods:
    """A paragraph, and the papers that it cites by number."""

    text: str
    papers: list[Paper]


def methods_of(run: orm.WorkflowNode, row: Row, steps: Sequence[Step], has_surface: bool) -> Methods:
    """Return the methods of a run.

    :param has_surface: whether the page shows the spectrum of a half-infinite crystal.
    """
    cite, done = Citations(), {step.name: step for step in steps if step.node.is_finished_ok}
    sentences = [
        *_ground_state(row, steps, cite),
        *_overlaps(row, steps, done, cite),
        *_functions(run, row, done, cite),
        *_model(run, done, cite),
        *_phase(run, row, done, cite),
    ]
    if has_surface:
        sentences.append(f"The surface spectrum is from the half-infinite model's Green's function {cite('surface')}.")
    versions = run.base.attributes.get('version', {})
    plugin, core = (_named(name, versions.get(key)) for name, key in (('aiida-opfm', 'plugin'), ('AiiDA', 'core')))
    sentences.append(f'The run was made by {plugin}, and recorded with {core} {cite("aiida", "workflows")}.')
    return Methods(' '.join(sentences), cite.papers)


def _ground_state(row: Row, steps: Sequence[Step], cite: Citations) -> Iterator[str]:
    for step in steps:
        if step.name == 'idealize':
            yield f'The structure was idealised to its symmetry within {step.node.inputs.symprec.value:g} Å.'
    jobs = [
        job
        for job in _pw_jobs(steps)
        if job.node.is_imported or job.parameters.get('calculation') not in ('nscf', 'bands')
    ]
    if not jobs:
        return
    job = jobs[-1]
    settings, functional = job.parameters, job.results.get('dft_exchange_correlation')
    text = f'The ground state was computed with {_named("Quantum ESPRESSO", job.version)} {cite("qe2009", "qe2017")}, '
    if functional:
        text += f'with the functional {functional}' + (f' {cite("pbe")}' if functional == 'PBE' else '') + ' and '
    yield f'{text}{"with" if settings.get("lspinorb") else "without"} spin-orbit coupling.'
    if row['soc_from'] == 'states':
        yield 'The coupling was then added to the states, from the projectors of the pseudopotentials.'
    if row['soc_error'] is not None:
        yield f'At the least gap that differs from spinors on the same density by {energy_text(row["soc_error"])}.'

    if job.node.is_imported:
        yield f'That run was made outside AiiDA, and {job.node.description or "imported"}.'

    pseudos, family = pseudos_of([job]).values(), row['pseudo_family']
    papers = ['oncv'] if any(b'ONCVPSP' in pseudo.get_content('rb')[:4000] for pseudo in pseudos) else []
    if papers and 'dojo' in (family or '').lower():
        papers.append('dojo')
    source = f'those of the family {family}' if family else ', '.join(sorted({pseudo.filename for pseudo in pseudos}))
    text = f'The pseudopotentials were {source}' + (f' {cite(*papers)}' if papers else '')
    if any(original(pseudo).uuid != pseudo.uuid for pseudo in dict(job.node.inputs.pseudos).values()):
        text += ', reduced to their scalar-relativistic part'
    if (cutoff := settings.get('ecutwfc')) is not None:
        text += f', with cutoffs of {cutoff:g} Ry for the wavefunctions and {settings.get("ecutrho", 4 * cutoff):g} Ry'
        text += ' for the density'
    yield f'{text}.'

    mesh = _mesh_of(job)
    text = f'The density was converged on {"a list of k-points" if mesh is None else f"a {_mesh_text(mesh)} mesh"}'
    if settings.get('occupations') == 'smearing':
        text += f', with {settings.get("smearing", "gaussian")} smearing of {settings.get("degauss", 0):g} Ry'
    if settings.get('calculation') not in ('nscf', 'bands'):  # The folder of such a run does not tell of its SCF.
        yield f'{text}.'
    yield from _further_settings(job)
    later = [one for one in _pw_jobs(steps) if one.parameters.get('calculation') == 'nscf' and one is not job]
    if later:
        before, now = _defining(job), _defining(later[-1])
        changed = {key: value for key, value in now.items() if value != before.get(key) and not key.startswith('nr')}
        if changed:
            yield f'The states at fixed density were computed with {_keywords(changed)}.'


def _further_settings(job: Step) -> Iterator[str]:
    """Yield every other setting that changes the Hamiltonian, with its value."""
    settings = {key: value for key, value in _defining(job).items() if key not in _TOLD}
    if job.parameters.get('lspinorb'):
        settings.pop('noncolin', None)
    if settings.get('tefield'):
        field, dipole = settings.get('eamp', 0.001) * _FIELD_UNIT, 'with' if settings.get('dipfield') else 'without'
        yield (
            f'A sawtooth potential gave an electric field of {field:.4g} V/Å along the reciprocal vector '
            f'{settings.get("edir")}, {dipole} the dipole correction.'
        )
    if hubbard := getattr(job.node.inputs.structure, 'hubbard', None):
        kinds, terms = job.node.inputs.structure.get_site_kindnames(), []
        for term in hubbard.parameters:
            shells = [f'{kinds[term.atom_index]}-{term.atom_manifold}']
            if (
                term.neighbour_index != term.atom_index
                or any(term.translation)
                or term.neighbour_manifold != term.atom_manifold
            ):
                shells.append(f'{kinds[term.neighbour_index]}-{term.neighbour_manifold}')
            name = 'V' if len(shells) > 1 else term.hubbard_type.replace('Ueff', 'U').replace('V', 'U')
            terms.append(f'{name} = {term.value:g} eV on {" and ".join(shells)}')
        yield f'The Hubbard terms were {", ".join(dict.fromkeys(terms))}, with {hubbard.projectors} projectors.'
    if settings:
        yield f'Further settings were {_keywords(settings)}.'


def _defining(job: Step) -> dict[str, Any]:
    namelists = defining(job.node.inputs.parameters.get_dict()).values()
    return {key: value for namelist in namelists for key, value in namelist.items()}


def _keywords(settings: Mapping[str, Any]) -> str:
    """Return keywords as an input of pw.x has them, with the kind in place of its number."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= {f'{key}({kind})': item for kind, item in value.items()} if isinstance(value, Mapping) else {key: value}
    return ', '.join(f'{key} = {value}' for key, value in flat.items())


def _overlaps(row: Row, steps: Sequence[Step], done: dict[str, Step], cite: Citations) -> Iterator[str]:
    meshes = [_mesh_of(job) for job in _pw_jobs(steps) if job.parameters.get('calculation') == 'nscf']
    shape = next(filter(None, [row['mesh'], *reversed(meshes)]), None)
    mesh = 'mesh' if shape is None else f'{_mesh_text(shape)} mesh'
    if 'solve_model' in done:
        yield f'A tight-binding model was solved on a {mesh}.'
    elif 'import_seed' in done:
        yield f'The overlaps and projections on a {mesh} were read from Wannier90 files.'
    elif 'OverlapsCalculation' in done and row['overlaps_from'] != 'symmetry':
        program = _named('pw2wannier90.x', done['OverlapsCalculation'].version)
        yield f'The Bloch states were computed on a whole {mesh}, and their overlaps with {program}.'
    elif 'UnfoldCalculation' in done:
        yield f'The Bloch states were computed at the irreducible points of a {mesh}, and unfolded by symmetry.'
    if 'disentangle_bands' in done:
        yield f'The bands were disentangled {cite("disentanglement")}.'


def _functions(run: orm.WorkflowNode, row: Row, done: dict[str, Step], cite: Citations) -> Iterator[str]:
    if row['orbitals'] is None:
        return
    bands = 'the bands' if row['bands'] is None else 'the bands {} to {}'.format(*row['bands'])
    starts = 'one start' if row['num_starts'] == 1 else f'{row["num_starts"]} starts'
    yield (
        f'The starting gauge of {bands} came from the optimised projection functions method '
        f'{cite("opfm2015", "opfm2016")}, with {row["num_orbitals"]} orbitals and {starts}.'
    )
    if 'wannier' not in run.outputs:
        return
    if (
        'Wannier90Calculation' in done
        and getattr(run.outputs.wannier.creator, 'process_label', '') != 'minimize_spread'
    ):
        program = _named('Wannier90', done['Wannier90Calculation'].version)
        yield f'The spread {cite("spread")} was minimised with {program} {cite("wannier90")}.'
    else:
        yield f"The spread {cite('spread')} was minimised with aiida-opfm's own minimiser."


def _model(run: orm.WorkflowNode, done: dict[str, Step], cite: Citations) -> Iterator[str]:
    if 'build_model' in done and (
        'model' in run.outputs or 'soc_from' not in run.inputs
    ):  # Spinors may have replaced it.
        stored = (run.outputs.model if 'model' in run.outputs else done['build_model'].node.outputs.result).figures
        yield (
            f'A tight-binding model of {stored["model_orbitals"]} orbitals for the valence and conduction bands was '
            f'made on a {_mesh_text(stored["mesh"])} mesh by projectability disentanglement '
            f'{cite("disentanglement", "projectability")}. Its rms error against pw.x, at k-points off that mesh, '
            f'is {energy_text(stored["model_error"])}.'
        )


def _phase(run: orm.WorkflowNode, row: Row, done: dict[str, Step], cite: Citations) -> Iterator[str]:
    of_model = row['gap_from'] in ('model', 'dft')
    if of_model:
        checked = ', and recomputed with pw.x where it is narrow' if 'settle_gap' in done else ''
        yield f'The direct gap of the model was minimised over the whole zone{checked}.'
    if row['gap_bound'] is not None:
        yield f'Branch and bound proved that it is nowhere below {energy_text(row["gap_bound"])}.'
    if row['z2'] is not None or row['chern'] is not None:
        source = 'of the model' if 'invariants' in run.outputs else 'on the mesh alone'
        yield f'The invariants are from the Berry flux {cite("flux")} and the Wilson loops {cite("centres")} {source}.'
    if row['parities']:
        yield f'They were checked against the parities at the time-reversal-invariant points {cite("parities")}.'
    if row['mirror_chern']:
        yield 'A mirror Chern number was computed on each mirror plane of the zone.'
    if row['theta_over_pi'] is not None:
        gauge = 'of the model' if of_model and 'invariants' in run.outputs else 'on the mesh, in the final gauge'
        yield f'θ is the integral of the Chern-Simons form {gauge}.'


def _named(program: str, version: str | None) -> str:
    return f'{program} {version or ""}'.strip()


def _pw_jobs(steps: Sequence[Step]) -> list[Step]:
    return [step for step in steps if step.name == 'PwCalculation' and step.node.is_finished_ok]


def _mesh_of(job: Step) -> list[int] | None:
    return job.node.inputs.kpoints.base.attributes.get('mesh', None)


def _mesh_text(mesh: Sequence[int]) -> str:
    return '×'.join(map(str, mesh))
