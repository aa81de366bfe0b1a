"""cqlengine, the Python driver's object mapper."""

import pytest
from cassandra import ConsistencyLevel
from cassandra.cqlengine import columns, connection, management
from cassandra.cqlengine.models import Model
from cassandra.cqlengine.query import BatchQuery, LWTException


class Reading(Model):
    sensor = columns.Integer(partition_key=True)
    number = columns.Integer(primary_key=True, clustering_order="DESC")
    state = columns.Text(index=True)
    tags = columns.Set(columns.Text)


def test_a_model_is_created_written_in_a_batch_paged_and_changed_on_a_condition(firn, keyspace, monkeypatch):
    monkeypatch.setenv("CQLENG_ALLOW_SCHEMA_MANAGEMENT", "1")
    connection.setup([firn.host], keyspace, consistency=ConsistencyLevel.QUORUM)
    try:
        management.sync_table(Reading)
        management.sync_table(Reading)
        with BatchQuery() as batch:
            for number in range(25):
                Reading.batch(batch).create(sensor=number // 20, number=number, state="new", tags={"t"})
        assert [row.number for row in Reading.objects(sensor=0).fetch_size(7)] == list(reversed(range(20)))

        Reading.objects(sensor=0, number=3).iff(state="new").update(state="read", tags__add={"u"})
        with pytest.raises(LWTException):
            Reading.if_not_exists().create(sensor=0, number=3)
        assert [(row.number, row.tags) for row in Reading.objects(state="read")] == [(3, {"t", "u"})]
    finally:
        connection.get_cluster().shutdown()
