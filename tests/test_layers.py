import ast
import graphlib
import importlib.util
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

MANUAL = (ROOT / 'docs' / 'architecture.md').read_text(encoding='utf-8')


def first_column(heading):
    """Return the folders and files in a table of the manual as modules, from the bottom up."""
    rows = MANUAL.partition(f'\n| {heading} |')[2].partition('\n\n')[0].splitlines()[2:]
    names = [name for row in rows for name in re.findall(r'`(\S+?)(?:/|\.py)`', row.split('|')[1])]
    return [name.replace('/', '.') for name in reversed(names)]


#: A module belongs to the longest name that it starts with.
LAYERS = [f'core.{name}' for name in first_column('in `core/`')] + first_column('layer')
#: `screen` and `TightBindingModel.topology` keep their released names, and load what they need only when called.
UPWARD = {('workflows', 'launch.screening')}
UPWARD |= {('core.model.tight_binding', f'core.topology.{name}') for name in ('on_mesh', 'indices')}
FILES = {
    '.'.join(path.relative_to(ROOT / 'aiida_opfm').with_suffix('').parts).removesuffix('.__init__'): path
    for path in (ROOT / 'aiida_opfm').rglob('*.py')
    if path.parent.name != 'aiida_opfm'
}


def imported(text, package):
    """Return our modules that some code imports: in any spelling, and also inside functions."""
    names = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name('.' * node.level + (node.module or ''), package)
            parts = [f'{base}.{alias.name}' for alias in node.names]
            names |= {part if part.removeprefix('aiida_opfm.') in FILES else base for part in parts}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith('import_module'):
            names.add(importlib.util.resolve_name(ast.literal_eval(node.args[0]), package))
    return {name.removeprefix('aiida_opfm.') for name in names if name.startswith('aiida_opfm.')}


def rank(module):
    return LAYERS.index(max((layer for layer in LAYERS if f'{module}.'.startswith(f'{layer}.')), key=len))


@pytest.fixture(scope='module')
def imports():
    return {
        module: imported(path.read_text(), '.'.join(path.parent.relative_to(ROOT).parts))
        - {target for source, target in UPWARD if source == module}
        for module, path in FILES.items()
    }


@pytest.mark.parametrize(
    'line',
    [
        'import aiida_opfm.cli.text',
        'from aiida_opfm.cli import text',
        'from ..cli.text import report',
        'def later():\n    from ..cli import text',
        "importlib.import_module('aiida_opfm.cli.text')",
    ],
)
def test_every_spelling_of_an_import_is_seen(line):
    assert imported(line, 'aiida_opfm.core') == {'cli.text'}


def test_the_manual_lists_every_layer_and_every_part_of_the_core():
    parts = {'.'.join(module.split('.')[: 2 if module.startswith('core.') else 1]) for module in FILES}
    assert parts | {'workflows.protocols'} == set(LAYERS)


def test_no_two_classes_of_the_core_share_a_name():
    trees = [ast.parse(path.read_text()) for module, path in FILES.items() if module.startswith('core.')]
    names = [node.name.lstrip('_') for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert len(names) > 50 and {name for name in names if names.count(name) > 1} == set()


def test_a_layer_imports_from_none_above_it(imports):
    assert [(module, other) for module in imports for other in imports[module] if rank(other) > rank(module)] == []


def test_no_modules_import_each_other_in_a_cycle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(FILES)


@pytest.mark.parametrize(
    ('modules', 'absent'),
    [
        ('aiida_opfm.core, aiida_opfm.models, aiida_opfm.jobs.steps, aiida_opfm.jobs.unfold', 'aiida'),
        ('aiida_opfm.analysis.plots', 'aiida'),
        ('aiida_opfm.jobs.unfold', 'h5py'),
        ('aiida_opfm.cli', 'scipy'),
        ('aiida_opfm.core, aiida_opfm.formats', 'scipy.linalg'),
        ('aiida_opfm.analysis, aiida_opfm.workflows as w; w.LocalizeWorkChain.spec()', 'aiida_quantumespresso'),
    ],
)
def test_light_modules_leave_heavy_ones_alone(modules, absent):
    code = f'import sys, {modules}; sys.exit({absent!r} in sys.modules)'
    assert subprocess.run([sys.executable, '-c', code]).returncode == 0
