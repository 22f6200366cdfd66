"""The YAML file in which users override a protocol."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError
from .text import fortran_numbers, read_text


class _Loader(yaml.SafeLoader):
    """YAML as people who write Fortran input type it: 1e-8 and 1d-8 are numbers, and .true. is true."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value).lower() in seen:
                raise InputError(f'line {key.start_mark.line + 1} sets `{key.value}` a second time: keep one')
            seen.add(str(key.value).lower())
            if key.tag != 'tag:yaml.org,2002:merge':
                key.tag = 'tag:yaml.org,2002:str'  # Nobelium is `No`, not false.
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver('!number', re.compile(r'^[-+]?(\d+\.?\d*|\.\d+)[eEdD][-+]?\d+$'), list('-+.0123456789'))
_Loader.add_constructor('!number', lambda _, node: fortran_numbers(node.value, f'line {node.start_mark.line + 1}')[0])
_Loader.add_implicit_resolver('!logical', re.compile(r'^\.(true|false|t|f)\.$', re.I), ['.'])
_Loader.add_constructor('!logical', lambda _, node: node.value[1] in 'tT')


def read_overrides(path: Path) -> dict[str, Any]:
    """Return the mapping in a YAML or JSON file."""
    text = read_text(path)
    if {'\t', ' '} <= set(''.join(re.findall(r'^[ \t]+(?=[^\s#])', text, re.M))) and not text.lstrip().startswith('{'):
        raise InputError(f'{path.name} is indented with both tabs and spaces, so its nesting is unclear: use spaces')
    try:
        content = yaml.load(text.expandtabs(4), _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f'{path.name} cannot be read as YAML: {" ".join(str(error).split())}') from error
    if content is not None and not isinstance(content, dict):
        raise InputError(f'{path.name} must hold `key: value` lines, with a space after each colon')
    return content or {}


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Return the nested mappings merged, with later ones winning. The layers stay as they are."""
    result: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            if isinstance(value, Mapping):
                value = merged(result[key] if isinstance(result.get(key), Mapping) else {}, value)
            result[key] = value
    return result
