"""The package as users install it, away from the checkout."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT, cheap, silicon, write_case

pytestmark = pytest.mark.slow


def test_setup_and_launch_from_a_wheel_and_from_a_git_url(tmp_path):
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
        output = run(program, 'launch', *case, '--no-soc', '--mesh', '4', '4', '4', '--json', home=tmp_path / name)
        assert json.loads(output)['status'] == 'localized'
        run(pip, 'uninstall', '--quiet', '--yes', 'aiida-opfm')
