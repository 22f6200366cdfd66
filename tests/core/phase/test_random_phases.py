"""The whole verdict on random models, beside Z2Pack's."""

from collections import Counter

import numpy as np
import pytest

from aiida_opfm.core.phase.evidence import judge_phase
from aiida_opfm.core.phase.from_model import examine_model
from tests.random_models import random_model, z2pack_verdict


@pytest.mark.parametrize(
    'seeds', [range(30), pytest.param(range(1000, 1400), marks=pytest.mark.slow)], ids=['few', 'many']
)
def test_no_verdict_contradicts_z2pack_and_hardly_any_is_undecided(seeds):
    counts, contradictions = Counter(), []
    for seed in seeds:
        model = random_model(seed)
        result = judge_phase(examine_model(model, theta=False)).figures()
        counts[result['phase']] += 1
        if result['nodes'] is not None:
            gaps = np.diff(model.hamiltonian.energies(np.array([node['kpoint'] for node in result['nodes']])))
            assert gaps[:, model.occupied - 1].max() < 1e-4
            assert sum(node['chirality'] for node in result['nodes']) == 0
        elif result['chern'] is not None and (theirs := z2pack_verdict(model)):
            counts['compared'] += 1
            if theirs != {name: result[name] for name in theirs}:
                contradictions.append((seed, theirs, result))
    print(counts)
    assert contradictions == []
    assert counts['undecided'] < 0.02 * len(seeds)
    assert counts['compared'] > 0.7 * len(seeds)
