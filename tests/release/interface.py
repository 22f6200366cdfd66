"""The public interface as plain values.

To pin a release, run this file with the Python of that release, in a spare profile: it stores a few small runs.
"""

import dataclasses
import importlib
import importlib.metadata
import inspect
import json
import operator
import pkgutil
import tempfile

import numpy as np
from aiida import load_profile, orm
from aiida.engine import PortNamespace, Process
from click.testing import CliRunner

PACKAGES = ('core', 'formats', 'models', 'data', 'calculations', 'workflows', 'analysis', 'analysis.plots')
PACKAGES += ('installation',)


def parameters(function):
    """Return the name, the kind and the default of each parameter."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Return the parameters of each public method that we wrote, and None for each field or property."""
    found = dict.fromkeys(field.name for field in dataclasses.fields(cls)) if dataclasses.is_dataclass(cls) else {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith('aiida_opfm'):
            for name in vars(base):
                if name == '__init__' or not name.startswith('_'):
                    member = getattr(cls, name)
                    found[name] = parameters(member) if callable(member) else None
    if issubclass(cls, Process):  # The steps of an outline are not for users to call.
        return {name: value for name, value in found.items() if name.startswith('get_')}
    return found


def names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f'aiida_opfm.{package}')
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                found[f'{package}.{name}'] = None
                found |= {f'{package}.{name}.{member}': what for member, what in members(value).items()}
            else:
                found[f'{package}.{name}'] = parameters(value)
    return found


def command(*arguments):
    """Return the JSON that a command prints."""
    from aiida_opfm.cli import root

    return json.loads(CliRunner().invoke(root, [*arguments, '--json'], catch_exceptions=False).stdout)


def results():
    """Return the members of the objects that the public functions return, by the way to reach them."""
    from aiida_opfm.core import guess_figures, wannierize
    from aiida_opfm.models import kane_mele

    overlaps, projections = kane_mele().solve([6])
    outcome = wannierize(overlaps, projections)
    objects = {'outcome': outcome, 'topology': outcome.topology, 'flow': outcome.topology.flows[0]}
    objects |= {'search': outcome.search, 'best': outcome.search.best, 'orbitals': outcome.search.best.orbitals}
    objects |= {'functions': outcome.functions, 'spread': outcome.functions.spread, 'outcome.summary': outcome.summary}
    objects |= {f'{name}.figures()': objects[name].figures() for name in ('topology', 'search')}
    objects['functions.interpolator()'] = outcome.functions.interpolator()
    objects['guess_figures()'] = guess_figures(overlaps, outcome.search.trial)
    objects |= stored_results()
    return {
        name: sorted(value if isinstance(value, dict) else set(members(type(value))) - {'__init__'})
        for name, value in objects.items()
    }


def stored_results():
    """Return what a stored run and a stored surface give, and what the commands that made them print and write."""
    from aiida_opfm.analysis import origin_of

    row = command('model', 'kane-mele', '--mesh', '6', '--starts', '1')
    run = orm.load_node(row['pk'])
    model, origin = run.inputs.model.get_model(), origin_of(run)
    found = {'model --json': row, 'outputs.phase': run.outputs.phase.get_dict()}
    found |= {'origin_of()': origin, 'origin_of().codes': origin['codes'][0]}
    found |= {'get_model()': model, 'get_model().hamiltonian': model.hamiltonian, 'get_model().crystal': model.crystal}
    found['get_model().topology()'] = model.topology()

    with tempfile.TemporaryDirectory() as folder:
        surface = ('surface', 'qhz', '--points', '8', '8', '--out', folder)
        rows = {'surface': command(*surface), 'surface --slab': command(*surface, '--slab', '3')}
        for name, row in rows.items():
            with np.load(row['files'][-1]) as arrays:
                found |= {f'{name} --json': row, f'{name} .npz': dict(arrays)}
    found |= {f'surface --json {key}': rows['surface'][key][0] for key in ('terminations', 'cuts')}
    spectrum, of_slab = (orm.load_node(row['pk']).get_spectrum() for row in rows.values())
    found |= {'get_spectrum()': spectrum, 'get_spectrum().slab': of_slab.slab, 'get_spectrum().cuts': spectrum.cuts[0]}
    for name in ('surface', 'surface.plane', 'path', 'half_infinite'):
        found[f'get_spectrum().{name}'] = operator.attrgetter(name)(spectrum)
    return found


def ports(namespace, prefix=''):
    """Return whether each port is required, and its types. AiiDA's own metadata is one entry."""
    found = {}
    for name, port in namespace.items():
        if name == 'metadata':
            found[prefix + name] = [False, []]
        elif isinstance(port, PortNamespace):
            found |= {prefix + name: [port.required, []], **ports(port, f'{prefix}{name}.')}
        else:
            kinds = port.valid_type if isinstance(port.valid_type, tuple) else [port.valid_type]
            found[prefix + name] = [port.required, sorted(kind.__name__ for kind in kinds if kind)]
    return found


def entry_points():
    return {f'{one.group}:{one.name}': one for one in importlib.metadata.distribution('aiida-opfm').entry_points}


def processes():
    found = {}
    for name, entry_point in entry_points().items():
        if entry_point.group in ('aiida.calculations', 'aiida.workflows'):
            process = entry_point.load()
            spec = process.spec()
            found[name] = {
                'label': process.__name__,
                'inputs': ports(spec.inputs),
                'outputs': ports(spec.outputs),
                'exit_codes': {label: code.status for label, code in spec.exit_codes.items() if code.status >= 200},
            }
    return found


def stored_paths():
    """Return the paths by which stored nodes name the process functions that have no entry point."""
    import aiida_opfm

    registered = {entry_point.load() for entry_point in entry_points().values()}
    found = set()
    for module in pkgutil.walk_packages(aiida_opfm.__path__, 'aiida_opfm.'):
        for value in vars(importlib.import_module(module.name)).values():
            if getattr(value, 'is_process_function', False) is True and value not in registered:
                found.add(f'{value.__module__}.{value.__name__}')
    return sorted(found)


def commands():
    """Return the arguments and the flags of each command, with the choices that they take."""
    from aiida_opfm.cli import root

    found = {}
    for name, command in {'': root, **root.commands}.items():
        found[name] = {
            flag: [str(choice) for choice in getattr(parameter.type, 'choices', ())]
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
        }
    return found


def describe():
    from aiida_opfm.analysis.queries import ROW_KEYS

    return {
        'names': names(),
        'results': results(),
        'entry_points': sorted(entry_points()),
        'processes': processes(),
        'stored_paths': stored_paths(),
        'commands': commands(),
        'json_keys': list(ROW_KEYS),
    }


if __name__ == '__main__':
    load_profile()
    lines = []
    for part, content in describe().items():
        if isinstance(content, dict):
            entries = ',\n'.join(f'  {json.dumps(key)}: {json.dumps(value)}' for key, value in content.items())
            lines.append(f' "{part}": {{\n{entries}\n }}')
        else:
            lines.append(f' "{part}": {json.dumps(content)}')
    print('{\n' + ',\n'.join(lines) + '\n}')
