"""Turning nested plain values, as a protocol or a user writes them, into the inputs of a builder."""

import difflib
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from aiida import orm
from aiida.common import AiidaException
from aiida.engine import PortNamespace, ProcessBuilder
from aiida.plugins import CalculationFactory

from ...core.errors import InputError

_PW_NAMELISTS = ('CONTROL', 'SYSTEM', 'ELECTRONS')
_NAMELISTS = {'scf.pw': _PW_NAMELISTS, 'nscf.pw': _PW_NAMELISTS, 'pw2wannier90': ('INPUTPP',), 'projwfc': ('PROJWFC',)}
_KEYWORD = re.compile(r'[a-z][a-z0-9_]*(\(\d+(,\d+)*\))?', re.A)
_PLAIN_TYPES = {orm.Bool: bool, orm.Int: int, orm.Float: int | float, orm.Str: str, orm.List: list, orm.Dict: dict}


def checked(values: Any, ports: PortNamespace, prefix: str = '') -> dict[str, Any]:
    """Return overrides with Fortran's names in one letter case, refusing keys that name no input."""
    if not isinstance(values, Mapping):
        raise InputError(f'`{prefix[:-1]}` in the overrides must hold further `key: value` lines, not `{values}`')
    result = {}
    for key, value in values.items():
        name, value = f'{prefix}{key}', value.get_dict() if isinstance(value, orm.Dict) else value
        if key not in ports and not (ports.dynamic and not len(ports)):
            close = difflib.get_close_matches(str(key).lower(), list(ports), n=1)
            hint = f'did you mean `{prefix}{close[0]}`?' if close else f'choose from {", ".join(sorted(ports))}'
            raise InputError(f'the overrides set `{name}`, which is not an input: {hint}')
        if value is None:
            continue
        if isinstance(port := ports.get(key), PortNamespace):
            value = checked(value, port, f'{name}.')
        elif key == 'parameters':
            namelists = _NAMELISTS.get(prefix[:-1])
            value = _namelists(value, namelists, name) if namelists else _lower_keys(value, name)
        elif key == 'code':
            value = load_code(value)
        result[key] = value
    return result


def load_code(identifier: Any) -> orm.AbstractCode:
    """Return the code with this PK, UUID or ``label@computer``, or the code itself."""
    try:
        return identifier if isinstance(identifier, orm.AbstractCode) else orm.load_code(identifier)
    except (AiidaException, TypeError, ValueError) as error:
        raise InputError(f'there is no one code `{identifier}`: see `verdi code list`') from error


def fill_builder(builder: ProcessBuilder, values: Mapping[str, Any]) -> ProcessBuilder:
    """Set the inputs of a builder from nodes or plain values, refusing any that its ports do not take."""
    ports = builder.process_class.spec().inputs
    _fill(builder, ports, values, '')
    return builder


def _fill(namespace: Any, ports: PortNamespace, values: Mapping[str, Any], prefix: str) -> None:
    for key, value in values.items():
        port = ports.get(key)
        if isinstance(port, PortNamespace) and len(port):
            _fill(namespace[key], port, value, f'{prefix}{key}.')
            continue
        kinds = getattr(port, 'valid_type', None)
        plain = [kind for kind in (kinds if isinstance(kinds, tuple) else (kinds,)) if kind in _PLAIN_TYPES]
        if plain and not isinstance(value, orm.Node):
            kind: Any = next((one for one in plain if isinstance(value, _PLAIN_TYPES[one])), None)  # type: ignore[arg-type]
            if kind is None or isinstance(value, bool) != (kind is orm.Bool):
                names = ' or '.join(one.__name__ for one in plain)
                raise InputError(f'`{prefix}{key}` must be of the type {names}, and `{value}` is not')
            value = kind(value)
        try:
            namespace[key] = value
        except (ValueError, TypeError, AiidaException) as error:
            raise InputError(f'`{prefix}{key}`: {str(error).removeprefix("invalid attribute value ")}') from None


def _lower_keys(values: Any, name: str) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f'`{name}` in the overrides must hold `key: value` lines, not `{values}`')
    return {str(key).lower().replace(' ', ''): value for key, value in values.items()}


def _namelists(values: Any, allowed: tuple[str, ...], name: str) -> dict[str, Any]:
    result = {}
    for title, keywords in _lower_keys(values, name).items():
        title = title.upper().lstrip('&')
        if title not in allowed:
            raise InputError(f'`{name}` has `{title}` where a namelist belongs: put it under {" or ".join(allowed)}')
        result[title] = _lower_keys({} if keywords is None else keywords, f'{name}.{title}')
        for key, value in result[title].items():
            if not _KEYWORD.fullmatch(key) or key.partition('(')[0] in _reserved_keywords():
                raise InputError(
                    f'`{key}` in `{name}.{title}` is no keyword, or is one that the calculation sets itself'
                )
            _check_value(value, f'{name}.{title}.{key}')
    return result


def _check_value(value: Any, name: str) -> None:
    """Refuse what a namelist cannot hold: aiida-quantumespresso quotes text without escaping it."""
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            _check_value(item, name)
    elif not isinstance(value, str | int | float) or re.search(r"[\x00-\x1f']|^-?(nan|inf)$", str(value)):
        raise InputError(f'`{name}` cannot be {value!r}: give a number, a flag, or one line of text without quotes')


@cache
def _reserved_keywords() -> set[str]:
    """Return the keywords that the calculations write themselves."""
    pw: Any = CalculationFactory('quantumespresso.pw')
    return {keyword[1] for keyword in pw._blocked_keywords} | {'seedname', 'lsym', 'pawproj'}
