"""Time `list` over many results, and watch a daemon worker's memory, in a temporary profile.

python -m tests.benchmarks.database [--results 10000] [--runs 60]
"""

import argparse
import os
import tempfile
import time
import timeit

import numpy as np
import psutil


def insert_runs(summaries):
    """Store finished runs in bulk, as an archive import does."""
    from aiida import orm
    from aiida.manage import get_manager
    from aiida.orm.entities import EntityTypes

    from aiida_opfm.core.keys import KEYS
    from aiida_opfm.data import SummaryData

    storage, common = get_manager().get_profile_storage(), {'user_id': orm.User.collection.get_default().pk}
    run = {'node_type': orm.WorkChainNode.class_node_type, 'process_type': 'aiida.workflows:opfm.wannierize'}
    runs = [common | run | {'attributes': {'process_state': 'finished'}} for _ in summaries]
    results = [
        common | {'node_type': SummaryData.class_node_type, 'attributes': dict.fromkeys(KEYS) | one}
        for one in summaries
    ]
    pairs = zip(
        *(storage.bulk_insert(EntityTypes.NODE, rows, allow_defaults=True) for rows in (runs, results)), strict=True
    )
    links = [{'input_id': run, 'output_id': result, 'label': 'summary', 'type': 'return'} for run, result in pairs]
    storage.bulk_insert(EntityTypes.LINK, links)


def listing(count):
    from aiida import orm

    from aiida_opfm.analysis import find_runs
    from aiida_opfm.data import SummaryData
    from tests.records import count_queries

    rng = np.random.default_rng(0)
    for stop in (count // 100, count):
        missing = stop - orm.QueryBuilder().append(SummaryData).count()
        figures = {'status': 'localized', 'elements': ['Bi', 'Se'], 'z2': [1, 0, 0, 0]}
        insert_runs([figures | {'direct_gap': gap, 'omega_final': omega} for gap, omega in rng.random((missing, 2))])

        def ours():
            return find_runs(elements=['Bi'], status='localized', min_gap=0.1, sort='omega_final')

        print(f'{stop} results: {count_queries(ours)} SQL queries')

    def bare():
        query = orm.QueryBuilder().append(orm.WorkChainNode, project=['id', 'uuid', 'label'], tag='run')
        filters = {'attributes.direct_gap': {'>=': 0.1}}
        return query.append(SummaryData, with_incoming='run', filters=filters, project='attributes').all()

    assert len(ours()) == len(bare())
    first, second = (min(timeit.repeat(function, number=1, repeat=5)) for function in (ours, bare))
    print(f'filtered list / bare projection, {len(bare())} rows: {first:.3f} s / {second:.3f} s = {first / second:.2f}')


def worker_memory(count):
    from aiida import orm
    from aiida.engine import submit
    from aiida.engine.daemon.client import get_daemon_client

    from aiida_opfm.data import ModelData
    from aiida_opfm.models import clifford
    from aiida_opfm.workflows import LocalizeWorkChain

    client = get_daemon_client()
    client.start_daemon(timeout=60)
    try:
        for number in range(1, count + 1):
            inputs = {'model': ModelData(clifford(4, -4 - number / count)), 'mesh': orm.List([10])}
            run = submit(LocalizeWorkChain, inputs | {'opfm': {'settings': orm.Dict({'starts': 1})}})
            while not run.is_terminated:
                time.sleep(0.2)
            assert run.is_finished_ok, run.exit_message or run.exception
            if number % (count // 6) == 0:
                [worker] = client.get_worker_info(timeout=30)['info']
                print(f'worker after {number} runs: {psutil.Process(int(worker)).memory_info().rss / 1e6:.0f} MB')
    finally:
        client.stop_daemon(timeout=60)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('--results', type=int, default=10_000)
    parser.add_argument('--runs', type=int, default=60)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ['AIIDA_PATH'] = folder
        from aiida_opfm.installation import set_up

        set_up()
        listing(options.results)
        worker_memory(options.runs)
