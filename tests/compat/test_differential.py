"""Firn answers random CQL as real Cassandra does."""

import pytest

import servers
from differential.judge import Judge
from differential.scenario import STATEMENTS
from differential.sides import CassandraSide, FirnSide


def test_random_statements_get_the_same_answers(firn, tmp_path, pytestconfig):
    first, count = pytestconfig.getoption("first_seed"), pytestconfig.getoption("scenarios")
    with servers.cassandra_node(tmp_path) as cassandra:
        judge = Judge(CassandraSide(cassandra, "differential"), FirnSide(firn.addresses, "differential"))
        for seed in range(first, first + count):
            for difference in judge.differences(seed):
                pytest.fail(str(judge.shrink(difference)), pytrace=False)
    print(judge.summary())
    assert judge.compared > count * STATEMENTS * 0.8
