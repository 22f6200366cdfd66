"""Runs on PostgreSQL with RabbitMQ, through Slurm and over SSH. Each test starts its own servers, on loopback."""

import contextlib
import getpass
import glob
import json
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.screening import SmallScreen, wait_for
from tests.support import cheap, silicon, write_case

pytestmark = pytest.mark.slow


def free_port():
    with socket.socket() as probe:
        probe.bind(('127.0.0.1', 0))
        return str(probe.getsockname()[1])


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(('127.0.0.1', int(port))) == 0


@pytest.fixture
def servers():
    """Yield a folder that any user can enter, and a function that starts a server and waits for its port."""
    folder, started = Path(tempfile.mkdtemp(prefix='opfm-servers-')), []
    folder.chmod(0o755)

    def start(command, port=None, user=None, **variables):
        with (folder / f'{Path(command[0]).name}.log').open('w') as log:
            started.append(
                psutil.Popen(command, cwd=folder, env=os.environ | variables, user=user, stdout=log, stderr=log)
            )
        wait_for(lambda: port is None or listens(port) or started[-1].poll() is not None)
        assert started[-1].poll() is None, Path(log.name).read_text()

    yield folder, start
    for process in reversed(started):
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    shutil.rmtree(folder, ignore_errors=True)


def test_on_postgresql_with_rabbitmq(servers, tmp_path):
    folder, start = servers
    database, broker, epmd, cluster = (free_port() for _ in range(4))
    programs, user = Path(max(glob.glob('/usr/lib/postgresql/*/bin'))), 'postgres' if os.geteuid() == 0 else None
    (folder / 'pg').mkdir()
    if user:
        shutil.chown(folder / 'pg', user)
    subprocess.run(
        [programs / 'initdb', '-U', 'aiida', '-E', 'UTF8', '-A', 'trust', 'pg'], cwd=folder, user=user, check=True
    )
    start([programs / 'postgres', '-D', 'pg', '-h', '127.0.0.1', '-p', database, '-k', folder / 'pg'], database, user)
    start(['epmd', '-address', '127.0.0.1', '-port', epmd], epmd)
    (folder / 'rabbitmq.conf').write_text(f'listeners.tcp.1 = 127.0.0.1:{broker}\nconsumer_timeout = 36000000000\n')
    settings = {'NODENAME': 'opfm@localhost', 'DIST_PORT': cluster, 'CONFIG_FILE': folder / 'rabbitmq.conf'}
    settings |= {'MNESIA_BASE': folder / 'mnesia', 'LOG_BASE': folder, 'ENABLED_PLUGINS_FILE': folder / 'plugins'}
    settings |= {'SERVER_ADDITIONAL_ERL_ARGS': '-kernel inet_dist_use_interface {127,0,0,1}'}
    variables = {f'RABBITMQ_{key}': str(value) for key, value in settings.items()}
    start(['/usr/lib/rabbitmq/bin/rabbitmq-server'], broker, HOME=str(folder), ERL_EPMD_PORT=epmd, **variables)

    small = SmallScreen(tmp_path, {'AIIDA_PATH': str(tmp_path)})
    options = f"""--profile-name big --set-as-default --email a@localhost --first-name a --last-name b --institution c
        --database-hostname 127.0.0.1 --database-port {database} --database-username aiida --database-password none
        --database-name postgres --repository-uri file://{tmp_path}/repository --broker none"""
    small.call('verdi', 'profile', 'setup', 'core.psql_dos', '--non-interactive', *options.split())
    options = f'--non-interactive --broker-host 127.0.0.1 --broker-port {broker}'
    small.call('verdi', 'profile', 'configure-broker', 'core.rabbitmq', 'big', *options.split())
    small.call('aiida-opfm', 'setup')
    try:
        small.finish()
        status = small.call('verdi', 'status')
        assert 'postgresql' in status and f'127.0.0.1:{broker}' in status
        assert small.call('aiida-opfm', 'list', '--csv', '--elements', 'Bi', '--topological').count('bismuth') == 1
        assert small.call('aiida-opfm', 'list', '--csv', '--trivial', '--min-gap', '1').count('\n') == 2
    finally:
        small.stop_daemon()


def test_through_slurm(servers, tmp_path):
    folder, start = servers
    controller, node, host = free_port(), free_port(), socket.gethostname().partition('.')[0]
    (folder / 'key').write_bytes(os.urandom(64))
    (folder / 'key').chmod(0o600)
    files = {'key-file': 'key', 'socket': 'munge', 'pid-file': 'munge.pid', 'seed-file': 'seed'}
    start(['munged', '--foreground', '--force', *(f'--{key}={folder / name}' for key, name in files.items())])
    wait_for((folder / 'munge').exists)
    (folder / 'slurm.conf').write_text(
        f"""ClusterName=opfm
        SlurmctldHost={host}(127.0.0.1)
        SlurmctldPort={controller}
        SlurmdPort={node}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        AuthInfo=socket={folder}/munge
        StateSaveLocation={folder}/state
        SlurmdSpoolDir={folder}/spool
        SlurmctldPidFile={folder}/controller.pid
        SlurmdPidFile={folder}/node.pid
        ProctrackType=proctrack/linuxproc
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU
        SlurmdParameters=config_overrides
        ReturnToService=2
        NodeName={host} NodeAddr=127.0.0.1 CPUs=2
        PartitionName=short Nodes={host} MaxTime=INFINITE State=UP
        """
    )
    configuration = {'SLURM_CONF': str(folder / 'slurm.conf')}
    start(['slurmctld', '-D'], **configuration)
    start(['slurmd', '-D'], **configuration)

    small = SmallScreen(tmp_path, {'AIIDA_PATH': str(tmp_path), **configuration})
    wait_for(
        lambda: 'idle' in subprocess.run(['sinfo'], env=small.environment, capture_output=True, text=True).stdout, 60
    )
    small.call('verdi', 'presto', '--use-zeromq')
    (tmp_path / 'use_slurm.py').write_text("load_computer('localhost').scheduler_type = 'core.slurm'")
    small.call('verdi', 'run', tmp_path / 'use_slurm.py')
    small.call('aiida-opfm', 'setup')
    try:
        # The partition is not the default one, so every step that ran was given its name.
        small.finish('--queue', 'short', '--max-wallclock-seconds', '900', '--opfm-code', 'opfm@localhost')
        assert small.call('scontrol', 'show', 'jobs').count('JobState=COMPLETED') > 0
    finally:
        small.stop_daemon()


def test_a_foreground_launch_over_ssh(servers, tmp_path):
    folder, start = servers
    port, keys = free_port(), tmp_path / '.ssh'
    keys.mkdir()
    for name in ('host', 'client'):
        subprocess.run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', keys / name], check=True)
    (keys / 'known_hosts').write_text(f'[127.0.0.1]:{port} {(keys / "host.pub").read_text()}')
    (keys / 'config').write_text(
        f"""Host cluster
        HostName 127.0.0.1
        Port {port}
        User {getpass.getuser()}
        IdentityFile {keys}/client
        UserKnownHostsFile {keys}/known_hosts
        """
    )
    (folder / 'sshd.conf').write_text(
        f"""ListenAddress 127.0.0.1:{port}
        HostKey {keys}/host
        AuthorizedKeysFile {keys}/client.pub
        PidFile none
        StrictModes no
        PasswordAuthentication no
        UsePAM yes
        Subsystem sftp internal-sftp
        """
    )
    if os.geteuid() == 0:
        Path('/run/sshd').mkdir(exist_ok=True)
    start(['/usr/sbin/sshd', '-D', '-e', '-f', folder / 'sshd.conf'], port)
    environment = os.environ | {'AIIDA_PATH': str(tmp_path), 'HOME': str(tmp_path)}

    def call(*command):
        return subprocess.run(list(map(str, command)), env=environment, check=True, stdout=subprocess.PIPE, timeout=600)

    call('aiida-opfm', 'setup')
    (tmp_path / 'use_ssh.py').write_text(
        "computer = load_computer('localhost')\n"
        "computer.transport_type = 'core.ssh_async'\n"
        'computer.set_default_mpiprocs_per_machine(1)\n'
        'computer.get_authinfo(User.collection.get_default()).set_auth_params({})\n'
        "computer.configure(host='cluster', safe_interval=0, use_login_shell=False)\n"
    )
    call('verdi', 'run', tmp_path / 'use_ssh.py')
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2], 8))
    launched = call('aiida-opfm', 'launch', *case, '--mesh', 2, 2, 2, '--no-soc', '--clean-workdir', '--json')
    assert json.loads(launched.stdout)['status'] == 'localized'
    assert 'Accepted publickey' in (folder / 'sshd.log').read_text()
    assert not list((tmp_path / '.aiida' / 'scratch').rglob('aiida.out'))
