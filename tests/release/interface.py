"""The public interface as plain values. To pin a release: python -m tests.release.interface > tests/data/FILE.json."""

import dataclasses
import importlib
import importlib.metadata
import inspect
import json
import pkgutil

from aiida.engine import PortNamespace, Process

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


def results():
    """Return the members of the objects that the public functions return, by the way to reach them."""
    from aiida_opfm.core import wannierize
    from aiida_opfm.models import kane_mele

    outcome = wannierize(*kane_mele().solve([6]))
    objects = {'outcome': outcome, 'topology': outcome.topology, 'flow': outcome.topology.flows[0]}
    objects |= {'search': outcome.search, 'best': outcome.search.best, 'orbitals': outcome.search.best.orbitals}
    objects |= {'functions': outcome.functions, 'spread': outcome.functions.spread}
    found = {name: sorted(set(members(type(value))) - {'__init__'}) for name, value in objects.items()}
    found |= {f'{name}.figures()': sorted(objects[name].figures()) for name in ('topology', 'search')}
    return found | {'outcome.summary': sorted(outcome.summary)}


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
    lines = []
    for part, content in describe().items():
        if isinstance(content, dict):
            entries = ',\n'.join(f'  {json.dumps(key)}: {json.dumps(value)}' for key, value in content.items())
            lines.append(f' "{part}": {{\n{entries}\n }}')
        else:
            lines.append(f' "{part}": {json.dumps(content)}')
    print('{\n' + ',\n'.join(lines) + '\n}')
