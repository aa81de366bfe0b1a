"""Firn answers random CQL as real Cassandra does."""

import pytest

import servers
from differential.judge import Judge
from differential.scenario import STATEMENTS


def test_random_statements_get_the_same_answers(firn, tmp_path, pytestconfig):
    first, count = pytestconfig.getoption("first_seed"), pytestconfig.getoption("scenarios")
    with servers.cassandra_node(tmp_path) as cassandra:
        judge = Judge(cassandra, firn, "differential")
        for difference in judge.differences(range(first, first + count)):
            pytest.fail(str(judge.shrink(difference)), pytrace=False)
    print(f"{judge.compared} statements were compared")
    assert judge.compared > count * STATEMENTS / 2
