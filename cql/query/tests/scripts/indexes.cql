-- Indexes of the older kind.
CREATE TABLE t (k int, j int, c int, d int, s int STATIC, v int, w text, l list<int>, m map<text, int>, f frozen<set<int>>,
  PRIMARY KEY ((k, j), c, d)) WITH CLUSTERING ORDER BY (c DESC);
CREATE INDEX ON t (v);
CREATE INDEX by_w ON t (w);
CREATE INDEX ON t (k);
CREATE INDEX ON t (d);
CREATE INDEX ON t (s);
CREATE INDEX ON t (l);
CREATE INDEX ON t (keys(m));
CREATE INDEX ON t (entries(m));
CREATE INDEX ON t (values(m));
CREATE INDEX ON t (full(f));
UPDATE t SET v = 1, w = 'a', l = [1, 2], m = {'a': 1}, f = {1} WHERE k IN (1, 2) AND j = 1 AND c IN (1, 2) AND d = 1;
UPDATE t SET v = 2, l = l - [1], m['b'] = 2, m['a'] = 3 WHERE k = 1 AND j = 1 AND c = 2 AND d IN (1, 2);
UPDATE t SET s = 7 WHERE k = 1 AND j IN (1, 2);
DELETE FROM t WHERE k = 2 AND j = 1 AND c = 1;
SELECT k, j, c, d FROM t WHERE v = 1;
> k int | j int | c int | d int
> 2 | 1 | 2 | 1
> 1 | 1 | 1 | 1
SELECT k, j, c, d FROM t WHERE v = 2 LIMIT 1;
> k int | j int | c int | d int
> 1 | 1 | 2 | 1
SELECT k, j, c, d FROM t WHERE k = 1;
> k int | j int | c int | d int
> 1 | 2 | null | null
> 1 | 1 | 2 | 1
> 1 | 1 | 2 | 2
> 1 | 1 | 1 | 1
SELECT k, j, c, d FROM t WHERE d = 2;
> k int | j int | c int | d int
> 1 | 1 | 2 | 2
SELECT k, j, c, d FROM t WHERE s = 7;
> k int | j int | c int | d int
> 1 | 2 | null | null
> 1 | 1 | 2 | 1
> 1 | 1 | 2 | 2
> 1 | 1 | 1 | 1
SELECT DISTINCT k, j FROM t WHERE s = 7;
> k int | j int
> 1 | 2
> 1 | 1
SELECT k, j, c, d FROM t WHERE l CONTAINS 1;
> k int | j int | c int | d int
> 2 | 1 | 2 | 1
> 1 | 1 | 1 | 1
SELECT k, j, c, d FROM t WHERE m CONTAINS KEY 'b';
> k int | j int | c int | d int
> 1 | 1 | 2 | 1
> 1 | 1 | 2 | 2
SELECT k, j, c, d FROM t WHERE m CONTAINS 3;
> k int | j int | c int | d int
> 1 | 1 | 2 | 1
> 1 | 1 | 2 | 2
SELECT k, j, c, d FROM t WHERE m['a'] = 1;
> k int | j int | c int | d int
> 2 | 1 | 2 | 1
> 1 | 1 | 1 | 1
SELECT count(*) FROM t WHERE f = {1};
> count bigint
> 3
SELECT c, d FROM t WHERE k = 1 AND j = 1 AND v = 2;
> c int | d int
> 2 | 1
> 2 | 2
SELECT k, j, c, d FROM t WHERE v = 1 AND w = 'a' AND c = 2 ALLOW FILTERING;
> k int | j int | c int | d int
> 2 | 1 | 2 | 1
SELECT * FROM t WHERE k = 1 AND j = 1 AND c > 0 AND d = 1;
> Invalid
SELECT * FROM t WHERE v > 1;
> Invalid
SELECT * FROM t WHERE v IN (1, 2);
> Invalid
SELECT * FROM t WHERE v = 1 AND w = 'a';
> Invalid
SELECT * FROM t WHERE v = 1 AND c = 1;
> Invalid
SELECT * FROM t WHERE f CONTAINS 1;
> Invalid
SELECT * FROM t WHERE k = 1 AND j IN (1, 2) AND v = 1;
> Invalid
SELECT * FROM t WHERE k = 1 AND j = 1 AND v = 1 ORDER BY c;
> Invalid

CREATE INDEX again ON t (v);
> Invalid
CREATE INDEX IF NOT EXISTS again ON t (v);
CREATE INDEX by_w ON t (c);
> Invalid
CREATE INDEX ON t (f);
> Invalid
CREATE INDEX ON t (keys(l));
> Invalid
CREATE INDEX ON t (full(l));
> Invalid
CREATE INDEX ON t (c, j);
> Invalid
CREATE INDEX "a b" ON t (c);
> Config
CREATE INDEX ON t (c) USING 'nothing';
> Config
ALTER TABLE t DROP v;
> Invalid
ALTER TABLE t RENAME d TO e;
> Invalid
DROP INDEX t_v_idx;
DROP INDEX t_m_idx_2;
SELECT * FROM t WHERE v = 1;
> Invalid
SELECT * FROM t WHERE m CONTAINS 3;
> Invalid

-- Storage-attached indexes serve ranges, and work together.
CREATE TABLE u (k int PRIMARY KEY, n decimal, at timestamp, x text, y text, tags set<text>, b blob);
CREATE INDEX ON u (n) USING 'sai';
CREATE CUSTOM INDEX ON u (at) USING 'StorageAttachedIndex';
CREATE INDEX ON u (x) USING 'sai';
CREATE INDEX ON u (y) USING 'sai' WITH OPTIONS = {'case_sensitive': 'false', 'ascii': 'true', 'normalize': 'true'};
CREATE INDEX ON u (tags) USING 'sai' WITH OPTIONS = {'case_sensitive': 'false'};
INSERT INTO u (k, n, at, x, y, tags) VALUES (1, -1.5, '2024-01-01', 'a', 'Émile', {'Red', 'blue'});
INSERT INTO u (k, n, at, x, y, tags) VALUES (2, 2, '2024-02-01', 'a', 'emile', {'red'});
INSERT INTO u (k, n, at, x, y) VALUES (3, 2.00, '2024-03-01', 'A', 'Straße');
SELECT k FROM u WHERE n = 2.0;
> k int
> 2
> 3
SELECT k FROM u WHERE n > -1.5 AND n <= 2;
> k int
> 2
> 3
SELECT k FROM u WHERE n < 2;
> k int
> 1
SELECT k FROM u WHERE n > 5 AND n < 0;
> k int
SELECT k FROM u WHERE at >= '2024-02-01' AND x = 'a';
> k int
> 2
SELECT k, y FROM u WHERE y = 'EMILE';
> k int | y text
> 1 | 'Émile'
> 2 | 'emile'
SELECT k FROM u WHERE k = 3 AND y = 'strasse';
> k int
> 3
SELECT k FROM u WHERE tags CONTAINS 'RED' AND tags CONTAINS 'Blue';
> k int
> 1
SELECT k FROM u WHERE x > 'A';
> Invalid
SELECT k FROM u WHERE x > 'A' AND n = 2 ALLOW FILTERING;
> k int
> 2
CREATE INDEX ON u (k) USING 'sai';
> Invalid
CREATE INDEX ON u (b) USING 'sai';
> Invalid
CREATE INDEX other ON u (x) USING 'sai' WITH OPTIONS = {'ascii': 'true'};
> Invalid
