"""A program written against a release keeps working: the interface may grow, and nothing in it may go."""

import importlib
import json

import pytest

from tests.release import interface
from tests.support import ROOT

RELEASES = sorted((ROOT / 'tests' / 'data').glob('interface-*.json'))


@pytest.fixture(scope='module', params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope='module')
def today(profile):
    return json.loads(json.dumps(interface.describe()))


def test_a_release_is_pinned():
    assert RELEASES


def test_every_call_that_worked_still_does(released, today):
    for name, old in released['names'].items():
        new = today['names'][name]
        if old is None:
            continue
        positional = [parameter for parameter in old if parameter[1].startswith('POSITIONAL')]
        assert new[: len(positional)] == positional, name
        assert all(parameter in new for parameter in old), name
        added = [parameter for parameter in new if parameter not in old]
        assert all(default is not None or kind.startswith('VAR') for _, kind, default in added), name


def test_results_keep_their_members(released, today):
    for name, old in released['results'].items():
        assert set(old) <= set(today['results'][name]), name


def test_entry_points_and_the_paths_in_stored_nodes_still_load(released, today):
    assert set(released['entry_points']) <= set(today['entry_points'])
    for path in released['stored_paths']:
        module, _, name = path.rpartition('.')
        assert getattr(importlib.import_module(module), name).is_process_function


def test_processes_keep_their_ports_and_exit_codes(released, today):
    for name, old in released['processes'].items():
        new = today['processes'][name]
        assert new['label'] == old['label']
        assert new['exit_codes'].items() >= old['exit_codes'].items(), name
        assert new['outputs'].items() >= old['outputs'].items(), name
        for port, (required, kinds) in old['inputs'].items():
            assert new['inputs'][port][0] <= required and set(kinds) <= set(new['inputs'][port][1]), (name, port)
        for port in new['inputs'].keys() - old['inputs'].keys():
            namespace = port.rpartition('.')[0]
            if not namespace or namespace in old['inputs']:
                assert not new['inputs'][port][0], f'{name} has a new required input, {port}'


def test_commands_keep_their_flags_and_choices(released, today):
    for command, flags in released['commands'].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today['commands'][command][flag]), (command, flag)


def test_json_keys_stay_and_keep_their_columns_in_csv(released, today):
    assert today['json_keys'][: len(released['json_keys'])] == released['json_keys']
