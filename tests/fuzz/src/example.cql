CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1};
CREATE TYPE u (a int, b frozen<list<text>>);
CREATE TABLE t (k int, c decimal, d text, s int STATIC, v text, l list<int>, e set<varint>, m map<text, double>, u u,
    w timestamp, x duration, y frozen<tuple<inet, date, time, uuid, blob>>, z vector<float, 2>, PRIMARY KEY (k, c, d));
CREATE INDEX ON t (v);
INSERT INTO t (k, c, d, s, v, l, e, m) VALUES (1, 1.50, 'a', 2, 'b', [1, 2], {3}, {'c': 1e3}) USING TTL 999999;
INSERT INTO t JSON '{"k": 1, "c": 2e1, "d": "\u00e9", "u": {"a": 1, "b": ["x"]}, "w": "2020-01-01 10:00+0100", "x": "1h2m",
    "y": ["::1", "2020-01-02", "10:00:00.5", "00000000-0000-1000-8000-000000000000", "0x01"], "z": [1, 2.5], "m": {"a": 0}}';
UPDATE t SET l = l + [4], m['d'] = -0.5, u.a = 7 WHERE k IN (2, 3) AND c = 0 AND d = '';
BEGIN BATCH DELETE FROM t WHERE k = 2 AND c > 5; DELETE e FROM t WHERE k = 4 AND c = 1 AND d = 'z' APPLY BATCH;
SELECT JSON k, CAST(c * 2 AS int), toDate(w), TTL(v), m['a'..'z'] FROM t WHERE k = 1 AND (c, d) >= (0, '') ORDER BY c DESC;
SELECT k, count(*), avg(c), max(w) FROM t WHERE token(k) > 0 AND l CONTAINS 1 GROUP BY k PER PARTITION LIMIT 2 ALLOW FILTERING;
GRANT SELECT, MODIFY ON ALL TABLES IN KEYSPACE ks TO 'r';
CREATE ROLE IF NOT EXISTS r WITH PASSWORD = $$p$$ AND LOGIN = true;
DESCRIBE KEYSPACE ks WITH INTERNALS;
