SELECT * FROM t
select a, "B" AS x, count(*), count(1), token(a, b), ks.f(a), writetime(m['k']), ttl(u.f), maxwritetime(v) from ks.t;;
SELECT JSON DISTINCT a FROM t WHERE token(a) >= token(?) AND token(a) < 5 LIMIT ?
SELECT json, distinct, key, ttl, count, text, cast FROM t
SELECT -a + 2 * (b - 1) % 3, (int) ?, CAST(a AS text), [a, 1], {a, b}, {a: b}, (a, b), m[1..2], m[..2], m[1..] FROM t
SELECT a FROM t WHERE a IN () AND b IN ? AND (c, d) > (1, 2) AND (c, d) IN ((1, 2), (3, 4)) AND (c) IN :x AND (e = 1)
SELECT a FROM t WHERE m CONTAINS KEY 'a' AND l CONTAINS 1 AND m['a'] = 2 AND s LIKE 'a%' AND x IS NOT NULL AND expr(i, 'q')
SELECT a FROM t GROUP BY a, floor(b, 1h) ORDER BY b DESC, c PER PARTITION LIMIT 2 LIMIT 3 ALLOW FILTERING
SELECT a FROM t ORDER BY v ANN OF [1.0, 2.0] LIMIT 1
INSERT INTO t (a, b, c) VALUES (0xff, {x: 1, "Y": [null]}, (1, 'a')) IF NOT EXISTS USING TTL 5 AND TIMESTAMP ?
INSERT INTO t JSON '{"a": 1}' DEFAULT UNSET IF NOT EXISTS
UPDATE t USING TTL :ttl SET a = 1, c = c + 1, d = d -1, l = [1] + l, s -= {1}, m['a'] = 2, u.f = now() WHERE k = 1 IF a != 1 AND m['a'] IN (1, 2) AND u.f = 1 AND l CONTAINS 1
DELETE a, m['k'], u.f FROM t USING TIMESTAMP 3 WHERE k = 123e4567-e89b-12d3-a456-426614174000 IF EXISTS
BEGIN UNLOGGED BATCH USING TIMESTAMP 1 INSERT INTO t (a) VALUES (?); DELETE FROM t WHERE a = ? UPDATE t SET b = $$x$$ WHERE a = ? APPLY BATCH
BEGIN BATCH APPLY BATCH
USE "Mixed"
TRUNCATE TABLE ks.t
CREATE KEYSPACE IF NOT EXISTS ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3} AND durable_writes = true
ALTER KEYSPACE IF EXISTS ks WITH durable_writes = false
DROP KEYSPACE IF EXISTS ks
CREATE TABLE t (a int, b text, c timeuuid, s frozen<map<int, ks.u>> STATIC, v vector<float, 3> MASKED WITH DEFAULT, PRIMARY KEY ((a, b), c),) WITH CLUSTERING ORDER BY (c DESC) AND tiering = {'saving_target': 0.6} AND COMPACT STORAGE
CREATE COLUMNFAMILY IF NOT EXISTS t (a 'org.apache.cassandra.db.marshal.UTF8Type' PRIMARY KEY, b tuple<int, set<text>>)
ALTER TABLE t ADD IF NOT EXISTS (a int, b list<int> STATIC)
ALTER TABLE IF EXISTS t DROP IF EXISTS (a, b) USING TIMESTAMP 12
ALTER TABLE t RENAME a TO b AND c TO d
ALTER TABLE t ALTER a TYPE blob
ALTER TABLE t ALTER a MASKED WITH mask_inner(1, null)
ALTER TABLE t DROP COMPACT STORAGE
ALTER TABLE t WITH comment = 'it''s' AND gc_grace_seconds = 0
DROP TABLE ks.t
CREATE TYPE ks.address (street text, zip int)
ALTER TYPE address ADD city text
ALTER TYPE address RENAME IF EXISTS zip TO code
DROP TYPE IF EXISTS address
CREATE INDEX ON t (keys)
CREATE CUSTOM INDEX IF NOT EXISTS i ON t (keys(m)) USING 'sai' WITH options = {'case_sensitive': false}
DROP INDEX IF EXISTS ks.i
DESC FULL SCHEMA WITH INTERNALS
DESCRIBE ONLY KEYSPACE ks
DESCRIBE ks.t
CREATE OR REPLACE FUNCTION f (a int) CALLED ON NULL INPUT RETURNS int LANGUAGE java AS $$ return a; $$
GRANT SELECT ON ALL KEYSPACES TO reader
