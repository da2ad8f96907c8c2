"""What a result says of its experiment."""

import json

import numpy as np
import pytest

import cocojax as cj
from cocojax.storage.description import described


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("values", [2.0, 0.1, [], [[0.1, -0.0, 1e30], [np.nan, -np.inf, 3]]])
def test_an_array_is_described_as_its_list_is(values, dtype):
    array = np.array(values, dtype)
    assert json.dumps(described(array, True)) == json.dumps(described(array.tolist(), True))


def test_many_small_tables_are_listed_only_where_a_folder_compares_them(tmp_path):
    costs = np.random.default_rng(0).random((9, 50, 20))
    tables = {str(n): cj.adversaries.Table(x, np.zeros(20)) for n, x in enumerate(costs)}

    def experiment(tables, **options):
        policy, beta = cj.policies.LyapunovHedge(), np.linspace(0.5, 1, 17)
        found = json.loads(cj.sweep(policy, tables, beta=beta, **options).experiment)
        assert found["beta"] == beta.tolist()
        return found["adversaries"]["0"]["costs"]

    assert experiment(tables) == {"shape": [50, 20], "dtype": "float64"}
    assert experiment(tables, out=tmp_path) == costs[0].tolist()
    assert experiment({"0": tables["0"]}) == costs[0].tolist()
