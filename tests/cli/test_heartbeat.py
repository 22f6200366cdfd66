import re

from aiida_opfm.cli import heartbeat


def test_a_silent_computation_is_named(cli, monkeypatch):
    monkeypatch.setattr(heartbeat, '_FIRST', 0.01)
    said = cli('model', 'qhz', '--mesh', 4, '--starts', 1, '--no-store', as_json=False).stderr
    assert re.search(r'^  0:\d\d  (integrating θ|searching|proving the gap|computing the inv)', said, re.M)
