-- The option.
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 2};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {};
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 13};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'concurrent_writes': 5};
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 5};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'protocol': 'paxos'};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'failure': 1};
CREATE TABLE t (k int PRIMARY KEY) WITH atomic = {'failures': -1};
CREATE TABLE t (k int, c int, v int, l frozen<list<int>>, PRIMARY KEY (k, c)) WITH atomic = {'protocol': 'OREAS'};
ALTER TABLE t WITH atomic = {'protocol': 'treas'};
ALTER TABLE t WITH atomic = {'failures': 2};
ALTER KEYSPACE cql_script_atomic WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3};
CREATE TABLE plain (k int PRIMARY KEY, v int);
ALTER TABLE plain WITH atomic = {};

-- What such a table cannot have.
CREATE TABLE u (k int PRIMARY KEY, n counter) WITH atomic = {};
CREATE TABLE u (k int PRIMARY KEY, s set<int>) WITH atomic = {};
CREATE TYPE point (x int);
ALTER TABLE t ADD p point;
ALTER TABLE t ADD s int STATIC;
ALTER TABLE t WITH default_time_to_live = 60;
ALTER TABLE t WITH tiering = {'saving_target': 0.5};
ALTER TABLE t WITH read_repair = 'NONE';
CREATE INDEX ON t (v);

-- What cannot be written.
INSERT INTO t (k, c, v) VALUES (1, 1, 1) USING TTL 5;
UPDATE t USING TIMESTAMP 5 SET v = 1 WHERE k = 1 AND c = 1;
INSERT INTO t (k, c, v) VALUES (1, 1, 1) IF NOT EXISTS;
DELETE FROM t WHERE k = 1;
DELETE FROM t WHERE k = 1 AND c > 1;
UPDATE t SET v = 1 WHERE k IN (1, 2) AND c = 1;
BEGIN BATCH INSERT INTO t (k, c) VALUES (1, 1); INSERT INTO plain (k) VALUES (1); APPLY BATCH;
