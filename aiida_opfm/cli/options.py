"""The options that several commands share, and their translation into inputs."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]
_SEARCH_KEYS = ('orbitals', 'lagrange', 'solver', 'starts', 'seed', 'plain', 'penalty', 'initial')
_STEPS = ('pw', 'pw2wannier90', 'projwfc', 'wannier90', 'opfm', 'unfold')
#: Options that set the work chain's input of the same name.
_PORTS = (
    *('kpoints', 'kpoints_distance', 'bands', 'projection_type', 'primitive', 'symmetrize'),
    *('check_bands', 'max_refinements', 'only_topological', 'polish', 'clean_workdir', 'unfold', 'model'),
    *('symprec', 'hubbard', 'soc_from', 'moments', 'axis', 'real_space', 'metal_indices'),
)
_PROTOCOLS = ('survey', 'fast', 'balanced', 'stringent')
_COUNT = click.IntRange(min=1)


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def parse_mesh(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int] | None:
    """Return the sizes in ``6 6 1``, ``6,6,1`` or ``6x6x1``."""
    if text is not None and not re.fullmatch(r'[1-9]\d{0,5}([ ,x×]+[1-9]\d{0,5}){0,2}', text.strip()):
        raise click.BadParameter('give positive whole numbers, as in --mesh 6 6 1')
    return None if text is None else [int(size) for size in re.findall(r'\d+', text)]


def _one_word(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    """Keep a name that goes into the scheduler's script from being anything else there."""
    if text is not None and not re.fullmatch(r'[\w.,@:+/-]+', text):
        raise click.BadParameter('must be one word of letters, digits and . , @ : + / - _')
    return text


def _hubbard_terms(
    _context: click.Context, _option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, float] | None:
    terms = [
        re.fullmatch(r'(\w+-\d\w)=(-?\d+\.?\d*|-?\.\d+)', word)
        for text in texts
        for word in text.replace(',', ' ').split()
    ]
    if not all(terms):
        raise click.BadParameter('give a kind or an element, its shell and U in eV, as in Mn-3d=4')
    return {term[1]: float(term[2]) for term in terms if term} or None


def _moments(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    """Return the numbers in ``4 -4 2*0``, or the moment of each kind in ``Mn1=4 Mn2=0,0,-4``."""
    from ..core.errors import InputError
    from ..formats.structures.moments import repeated_numbers

    first, *named = re.split(r'([A-Za-z]\w*)\s*=', ' '.join(texts))
    try:
        lists = [repeated_numbers(text, 'a moment') for text in (first, *named[1::2])]
    except InputError as error:
        raise click.BadParameter(str(error)) from None
    if texts and (bool(lists[0]) == bool(named) or any(len(one) not in (1, 3) for one in lists[1:])):
        raise click.BadParameter("give μB for each atom, as in '4 -4 2*0', or for each kind, as in Mn1=4,Mn2=-4")
    return (
        lists[0] or {name: one if one[1:] else one[0] for name, one in zip(named[::2], lists[1:], strict=True)} or None
    )


def _as_list(_context: click.Context, _option: click.Parameter, values: tuple[float, ...] | None) -> list[float] | None:
    return None if values is None else list(values)


NO_STORE = click.option('--no-store', is_flag=True, help='Record nothing, and need no AiiDA profile.')
BANDS = click.option('--bands', metavar='A-B', help='The isolated group of bands to take, counted from 1.')
POLISH = click.option('--polish', is_flag=True, default=None, help='Hand Wannier90 a gauge that is already localised.')
SEARCH = _together(
    click.option('--orbitals', metavar='SET', help='The set {h}: auto (the default), shells:N or cells:0,1,-1,...'),
    click.option('--lagrange', type=float, help='The multiplier λ. By default several are tried.'),
    click.option('--solver', type=click.Choice(['lbfgs', 'givens']), help="Quasi-Newton, or the paper's sweeps."),
    click.option('--starts', type=int, help='The starts for each set and λ.  [default: 4, or 24 with --plain]'),
    click.option('--seed', type=int, help='The seed of the random starts.  [default: 0]'),
    click.option('--plain', is_flag=True, default=None, help="The paper's method alone: the lowest Lagrangian wins."),
    click.option('--penalty', type=click.Choice(['full', 'diagonal']), help='diagonal is the earlier Lagrangian.'),
    click.option('--initial', type=click.Choice(['random', 'identity']), help='Where W starts.  [default: random]'),
)
WORK_CHAIN = _together(
    click.option('--protocol', type=click.Choice(_PROTOCOLS), help='[default: balanced]'),
    click.option('--soc/--no-soc', default=None, help='Spin-orbit coupling. By default on if the family has it.'),
    click.option('--soc-from', type=click.Choice(['scf', 'states']), help='Spinors in pw.x, or coupling added later.'),
    click.option('--mesh', 'kpoints', metavar='N N N', callback=parse_mesh, help='The mesh, in the cell as given.'),
    click.option('--kpoints-distance', type=float, help='The largest spacing of an even mesh, in 1/Å.'),
    BANDS,
    click.option('--pseudo-family', metavar='LABEL', help='An aiida-pseudo family.'),
    click.option('--overrides', type=click.Path(path_type=Path), help='A YAML file with any inputs of the work chain.'),
    click.option('--projections', 'projection_type', type=click.Choice(['atomic', 'hydrogenic']), help='The orbitals.'),
    click.option('--primitive/--keep-cell', default=None, help='Work in the primitive cell, or in the given one.'),
    click.option('--symmetrize/--no-symmetrize', default=None, help='Mend coordinates that were rounded, as 0.333.'),
    click.option(
        '--symprec', type=float, metavar='Å', help='Idealise the crystal to the group that it has within this.'
    ),
    click.option(
        '--moments', multiple=True, metavar='μB', callback=_moments, help="By atom, '4 -4 0', or by kind, Mn=4."
    ),
    click.option(
        '--axis', type=float, nargs=3, metavar='X Y Z', callback=_as_list, help='Turn collinear moments to it.'
    ),
    click.option('--hubbard', multiple=True, metavar='Mn-3d=4', callback=_hubbard_terms, help='A Hubbard U in eV.'),
    click.option('--unfold/--no-unfold', default=None, help='Compute only irreducible k-points. On in a screen.'),
    click.option('--model/--no-model', default=None, help='A model that spans the gap. On with spin-orbit coupling.'),
    click.option('--metal-indices', is_flag=True, default=None, help='Give a metal the indices of its direct gap.'),
    click.option('--check-bands/--no-check-bands', default=None, help='Compare interpolated and computed bands.'),
    click.option('--max-refinements', type=click.IntRange(min=0), help='Finer meshes to try, where needed.'),
    click.option('--only-topological', is_flag=True, default=None, help='Wannierise only if Z₂ is not trivial.'),
    click.option(
        '--real-space', is_flag=True, default=None, help='Keep the functions on grids, for export and report.'
    ),
    POLISH,
    click.option('--clean-workdir/--keep-workdir', default=None, help='Delete the remote folders at the end.'),
    SEARCH,
    *(click.option(f'--{step}-code', metavar='CODE', help=f'The code for {step}.x.') for step in _STEPS[:4]),
    click.option('--opfm-code', metavar='CODE', help='Run the search as a job, with this code for aiida-opfm-search.'),
    click.option('--unfold-code', metavar='CODE', help='The code for aiida-opfm-unfold, beside pw.x.'),
    click.option('--num-machines', type=_COUNT, help='Machines for each Quantum ESPRESSO job.'),
    click.option('--num-mpiprocs', type=_COUNT, help='MPI processes on each of them.'),
    click.option('--pools', type=_COUNT, help='Pools of k-points. By default as many as fit.'),
    click.option('--max-wallclock-seconds', type=_COUNT, help='The wall time of each job.  [default: 12 hours]'),
    click.option('--queue', callback=_one_word, help="The scheduler's queue or partition."),
    click.option('--account', callback=_one_word, help='The account that the scheduler charges.'),
)


def search_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the search that the user has fixed, after checking them."""
    from ..core.numerics.threads import thread_count
    from ..core.opfm.settings import SearchSettings

    settings = _present({key: given[key] for key in _SEARCH_KEYS})
    SearchSettings.from_dict(settings)
    thread_count()
    return settings


def protocol_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``get_builder_from_protocol``. Options win over the overrides file."""
    from ..formats.overrides import merged, read_overrides

    overrides = read_overrides(given['overrides']) if given['overrides'] else {}
    if given['kpoints_distance'] is not None:
        overrides.pop('kpoints', None)
    flags = _present({key: given[key] for key in _PORTS})
    if settings := search_settings(given):
        flags['opfm'] = {'settings': settings}
    if given['pools']:
        flags |= {step: {'pw': {'parallelization': {'npool': given['pools']}}} for step in ('scf', 'nscf')}
    resources = {'num_machines': given['num_machines'], 'num_mpiprocs_per_machine': given['num_mpiprocs']}
    options = {'queue_name': given['queue'], 'account': given['account'], 'resources': _present(resources)}
    return {
        'codes': _present({step: given[f'{step}_code'] for step in _STEPS}),
        'overrides': merged(overrides, flags),
        'options': _present({**options, 'max_wallclock_seconds': given['max_wallclock_seconds']}),
        **{key: given[key] for key in ('protocol', 'soc', 'pseudo_family')},
    }


def _present(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
