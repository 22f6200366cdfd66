"""The package as users install it, away from the checkout."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT, cheap, silicon, write_case

pytestmark = pytest.mark.slow


def test_launch_surface_and_report_from_a_wheel_and_from_a_git_url(tmp_path):
    def run(*command, home=tmp_path):
        environment = {**os.environ, 'AIIDA_PATH': str(home), 'PATH': os.defpath + os.pathsep + '/usr/local/bin'}
        return subprocess.run(command, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE).stdout

    run(sys.executable, '-m', 'venv', 'venv')
    pip, program = (tmp_path / 'venv' / 'bin' / name for name in ('pip', 'aiida-opfm'))
    run(pip, 'wheel', '--quiet', '--no-deps', ROOT)
    case = write_case(tmp_path, silicon(), cheap([4, 4, 4]))
    for name, source in (('wheel', next(tmp_path.glob('*.whl'))), ('git', f'git+file://{ROOT}')):
        run(pip, 'install', '--quiet', '--no-compile', source)
        run(program, 'setup', home=tmp_path / name)
        options = ('--no-soc', '--mesh', '4', '4', '4', '--unfold', '--model', '--json')
        result = json.loads(run(program, 'launch', *case, *options, home=tmp_path / name))
        assert (result['status'], result['overlaps_from'], result['phase']) == ('localized', 'symmetry', 'trivial')
        for command in (('surface', '--points', '20', '20', '--no-cut'), ('report',)):
            files = json.loads(run(program, *command, str(result['pk']), '--json', home=tmp_path / name))['files']
            assert files and all((tmp_path / file).stat().st_size for file in files)
        assert 'data:image' in (tmp_path / files[0]).read_text()
        run(pip, 'uninstall', '--quiet', '--yes', 'aiida-opfm')
