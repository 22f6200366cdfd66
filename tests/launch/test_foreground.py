"""An interrupt ends a run in the foreground at whatever moment it comes."""

import signal
from importlib import import_module

import pytest
from aiida import orm
from aiida.manage import get_manager
from sqlalchemy import event

from aiida_opfm.calculations import optimize_projections
from aiida_opfm.data import ModelData
from aiida_opfm.launch.foreground import run_here
from aiida_opfm.models import kane_mele
from aiida_opfm.workflows import LocalizeWorkChain
from tests.screening import wait_for
from tests.support import steps

pytestmark = pytest.mark.usefixtures('profile')


def run_model():
    builder = LocalizeWorkChain.get_builder()
    builder.model, builder.mesh = ModelData(kane_mele()), orm.List([6])
    return run_here(builder)


def check_killed(run):
    """Return the names of the steps that were killed."""
    assert run.is_killed and run.is_sealed
    assert all(step.is_sealed and (step.is_killed or step.is_finished_ok) for step in steps(run))
    return [step.process_label for step in steps(run) if step.is_killed]


@pytest.fixture
def endless_search(monkeypatch):
    """Return a function that makes the search call its argument, and then wait for what never comes."""

    def install(action):
        def work(*_, **__):
            action()
            wait_for(lambda: False, 60)

        monkeypatch.setattr(import_module('aiida_opfm.core.opfm.search'), 'check_match', work)

    return install


@pytest.mark.parametrize(
    ('step', 'number'),
    [(LocalizeWorkChain, signal.SIGTERM), (optimize_projections.process_class, signal.SIGINT)],
    ids=['work-chain', 'calcfunction'],
)
def test_a_signal_during_a_commit(endless_search, monkeypatch, step, number):
    """It comes with the first commit after the step has begun."""
    endless_search(lambda: None)
    engine = get_manager().get_profile_storage().get_session().bind
    begin, handler, due = step.step_until_terminated, signal.getsignal(number), []

    def begin_and_arm(process):
        due.append(number)
        return begin(process)

    def send(_):
        if due:
            signal.raise_signal(due.pop())

    monkeypatch.setattr(step, 'step_until_terminated', begin_and_arm)
    event.listen(engine, 'commit', send)
    try:
        check_killed(run_model())
    finally:
        event.remove(engine, 'commit', send)
    assert signal.getsignal(number) == handler


def test_an_interrupt_breaks_off_the_search_and_the_next_run_is_unharmed(endless_search, monkeypatch):
    endless_search(lambda: signal.raise_signal(signal.SIGINT))
    assert check_killed(run_model()) == ['WannierFunctionsWorkChain', 'optimize_projections']
    monkeypatch.undo()
    assert run_model().is_finished_ok
