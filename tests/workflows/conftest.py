import shutil

import pytest


@pytest.fixture(autouse=True)
def _with_profile(profile):
    """Everything here needs the profile."""


@pytest.fixture(scope='session')
def family(profile, tmp_path_factory):
    """Return the label of a family, without cutoffs, of one file."""
    from aiida import orm
    from aiida_pseudo.data.pseudo import UpfData
    from aiida_pseudo.groups.family import PseudoPotentialFamily

    def create(path):
        if not orm.Group.collection.count(filters={'label': str(path)}):
            folder = tmp_path_factory.mktemp('family')
            shutil.copy(path, folder)
            PseudoPotentialFamily.create_from_folder(folder, str(path), pseudo_type=UpfData)
        return str(path)

    return create


@pytest.fixture
def script_code(profile, tmp_path):
    """Return a hidden code that runs a shell script, for failures that the real executables cannot be made to show."""
    from aiida import orm

    def create(plugin, body):
        path = tmp_path / 'code.sh'
        path.write_text(f'#!/bin/bash\n{body}\n')
        path.chmod(0o755)
        computer = orm.load_computer('localhost')
        code = orm.InstalledCode(
            computer, str(path), label=tmp_path.name, default_calc_job_plugin=plugin, with_mpi=False
        )
        code.store().is_hidden = True
        return code.pk

    return create


@pytest.fixture(scope='session')
def newest_codes(profile):
    """Return the options that choose Quantum ESPRESSO 7.5 and Wannier90 4, which are hidden from other tests."""
    from aiida import orm

    from aiida_opfm.installation.profile import create_code
    from aiida_opfm.workflows.protocols.codes import CODES
    from tests.support import newest

    options = []
    for step in ('pw', 'pw2wannier90', 'projwfc', 'wannier90'):
        executable, plugin, *_ = CODES[step]
        code = create_code(orm.load_computer('localhost'), step, plugin, str(newest(executable)))
        code.is_hidden = True
        options += [f'--{step}-code', code.pk]
    return options


@pytest.fixture(scope='session')
def old_pw(profile):
    """Make sure that the default pw.x is Debian's 6.7."""
    from aiida import orm

    from aiida_opfm.calculations.versions import code_version
    from tests.support import needs

    needs(code_version(orm.load_code('pw@localhost')) == (6, 7), 'pw.x 6.7 on the PATH')
