-- The option.
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 2};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {};
> Config: with 'failures': 1 an atomic table needs a replication factor of at least 3, so that any two quorums meet, and keyspace cql_script_atomic has 2
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 13};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'concurrent_writes': 5};
> Config: an atomic table can have at most 8 replicas more than the 2 that decode a value, and keyspace cql_script_atomic has 13
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 5};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'protocol': 'paxos'};
> Config: 'protocol' in atomic must be one of treas, oreas, not 'paxos'
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'failure': 1};
> Config: unknown atomic option 'failure'; did you mean 'failures'?
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'failures': -1};
> Config: 'failures' in atomic must be a whole number from 0 to 255, not '-1'
CREATE TABLE t (k int, c int, v int, l frozen<list<int>>, PRIMARY KEY (k, c)) WITH atomic = {'protocol': 'OREAS'};
ALTER TABLE t WITH atomic = {'protocol': 'treas'};
ALTER TABLE t WITH atomic = {'failures': 2};
> Config: 'failures' and 'concurrent_writes' of an atomic table cannot change, since its values are coded by them
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3};
> Config: the replication of keyspace cql_script_atomic cannot change while it has the atomic table cql_script_atomic.t, whose values are coded by it
CREATE TABLE plain (k int PRIMARY KEY, v int);
ALTER TABLE plain WITH atomic = {};
> Config: table cql_script_atomic.plain stores whole values, and cannot become atomic; create a new one

-- What such a table cannot have.
CREATE TABLE u (k int PRIMARY KEY, n counter) WITH atomic = {};
> Invalid: an atomic table cannot have counter n: a value is written whole, and never added to
CREATE TABLE u (k int PRIMARY KEY, s set<int>) WITH atomic = {};
> Invalid: column s of an atomic table must be frozen<set<int>>: a value is coded whole
CREATE TYPE point (x int);
ALTER TABLE t ADD p point;
> Invalid: column p of an atomic table must be frozen<point>: a value is coded whole
ALTER TABLE t ADD s int STATIC;
> Invalid: an atomic table cannot have static column s: it reads and writes single rows
ALTER TABLE t WITH default_time_to_live = 60;
> Config: an atomic table cannot have a default_time_to_live: its replicas would not agree on when a value expires
ALTER TABLE t WITH tiering = {'saving_target': 0.5};
> Config: an atomic table cannot have tiering: its values are coded already
ALTER TABLE t WITH read_repair = 'NONE';
> Config: an atomic table cannot have read_repair = 'NONE': a read must write back what it returns
CREATE INDEX ON t (v);
> Invalid: an atomic table cannot have an index: no replica holds a whole value to look up

-- What cannot be written.
INSERT INTO t (k, c, v) VALUES (1, 1, 1) USING TTL 5;
> Invalid: the atomic table cql_script_atomic.t does not take USING TTL: its replicas would not agree on when a value expires
UPDATE t USING TIMESTAMP 5 SET v = 1 WHERE k = 1 AND c = 1;
> Invalid: the atomic table cql_script_atomic.t does not take USING TIMESTAMP: it orders its writes itself
INSERT INTO t (k, c, v) VALUES (1, 1, 1) IF NOT EXISTS;
> Invalid: the atomic table cql_script_atomic.t does not take IF: it makes single reads and writes linearizable, not a read and a write together
DELETE FROM t WHERE k = 1;
> Invalid: the atomic table cql_script_atomic.t does not take a DELETE of a range or a whole partition: it writes single rows, so name each
DELETE FROM t WHERE k = 1 AND c > 1;
> Invalid: the atomic table cql_script_atomic.t does not take a DELETE of a range or a whole partition: it writes single rows, so name each
UPDATE t SET v = 1 WHERE k IN (1, 2) AND c = 1;
> Invalid: the atomic table cql_script_atomic.t does not take IN in a write: it writes single rows, so name each
BEGIN BATCH INSERT INTO t (k, c) VALUES (1, 1); INSERT INTO plain (k) VALUES (1); APPLY BATCH;
> Invalid: a batch cannot write to the atomic table cql_script_atomic.t, which writes single rows
