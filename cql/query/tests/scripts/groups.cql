-- Aggregates and GROUP BY.
CREATE TABLE t (k int, c int, d int, s int STATIC, v int, PRIMARY KEY (k, c, d));
SELECT k, count(*), count(1), min(v), sum(v), avg(v) FROM t;
> k int | count bigint | count bigint | system.min(v) int | system.sum(v) int | system.avg(v) int
> null | 0 | 0 | null | 0 | 0
SELECT k, count(*) FROM t GROUP BY k;
> k int | count bigint
UPDATE t SET v = 1 WHERE k IN (1, 2) AND c IN (1, 2, 3) AND d IN (1, 2);
UPDATE t SET v = 8, s = 5 WHERE k = 2 AND c = 2 AND d = 3;
UPDATE t SET s = 7 WHERE k = 3;
SELECT k, c, count(*), count(v), max(v), min(s), sum(v), avg(v) FROM t;
> k int | c int | count bigint | system.count(v) bigint | system.max(v) int | system.min(s) int | system.sum(v) int | system.avg(v) int
> 1 | 1 | 14 | 13 | 8 | 5 | 20 | 1
SELECT count(*) FROM t LIMIT 1;
> count bigint
> 14
SELECT k, s, count(*), max(v) AS top FROM t GROUP BY k;
> k int | s int | count bigint | top int
> 1 | null | 6 | 1
> 2 | 5 | 7 | 8
> 3 | 7 | 1 | null
SELECT k, c, d, sum(v) FROM t GROUP BY k, c;
> k int | c int | d int | system.sum(v) int
> 1 | 1 | 1 | 2
> 1 | 2 | 1 | 2
> 1 | 3 | 1 | 2
> 2 | 1 | 1 | 2
> 2 | 2 | 1 | 10
> 2 | 3 | 1 | 2
> 3 | null | null | 0
SELECT * FROM t GROUP BY k, c PER PARTITION LIMIT 2 LIMIT 4;
> k int | c int | d int | s int | v int
> 1 | 1 | 1 | null | 1
> 1 | 2 | 1 | null | 1
> 2 | 1 | 1 | 5 | 1
> 2 | 2 | 1 | 5 | 1
SELECT k, c, count(*) FROM t WHERE v = 1 GROUP BY k, c PER PARTITION LIMIT 1 ALLOW FILTERING;
> k int | c int | count bigint
> 1 | 1 | 2
> 2 | 1 | 2
SELECT c, d, count(*) FROM t WHERE k = 2 GROUP BY c ORDER BY c DESC;
> c int | d int | count bigint
> 3 | 2 | 2
> 2 | 3 | 3
> 1 | 2 | 2
SELECT k, c, count(*) FROM t WHERE k IN (1, 2) GROUP BY k, c ORDER BY c DESC;
> k int | c int | count bigint
> 1 | 3 | 2
> 2 | 3 | 2
> 1 | 2 | 2
> 2 | 2 | 3
> 1 | 1 | 2
> 2 | 1 | 2
SELECT DISTINCT k, count(s) FROM t;
> k int | system.count(s) bigint
> 1 | 2
SELECT DISTINCT k, s, count(k) FROM t GROUP BY k;
> k int | s int | system.count(k) bigint
> 1 | null | 1
> 2 | 5 | 1
> 3 | 7 | 1
SELECT max(v) - min(v) + 1, cast(sum(v) AS double) / count(*), sum(v * 2) FROM t;
> system.max(v) - system.min(v) + 1 int | cast(system.sum(v) as double) / count double | system.sum(v * 2) int
> 8 | 1.4285714285714286 | 40
SELECT JSON count(*), max(v) FROM t;
> [json] text
> '{"count": 14, "system.max(v)": 8}'
SELECT max(max(v)) FROM t;
> Invalid
SELECT * FROM t GROUP BY c;
> Invalid
SELECT * FROM t GROUP BY k, d;
> Invalid
SELECT * FROM t GROUP BY k, v;
> Invalid
SELECT count(*) FROM t PER PARTITION LIMIT 1;
> Invalid
UPDATE t SET v = max(1) WHERE k = 1 AND c = 1 AND d = 1;
> Invalid

-- Each numeric type keeps its type.
CREATE TABLE n (k int PRIMARY KEY, t tinyint, b bigint, f float, d double, v varint, e decimal, x text, l list<int>);
SELECT sum(t), sum(f), avg(d), sum(v), sum(e), avg(e) FROM n;
> system.sum(t) tinyint | system.sum(f) float | system.avg(d) double | system.sum(v) varint | system.sum(e) decimal | system.avg(e) decimal
> 0 | 0.0 | 0.0 | 0 | 0 | 0
INSERT INTO n (k, t, b, f, d, v, e, x, l) VALUES (1, 100, 9223372036854775807, 0.1, 0.1, 7, 1.5, 'b', [2]);
INSERT INTO n (k, t, b, f, d, v, e, x, l) VALUES (2, 101, 9223372036854775805, 0.2, 0.2, -20, 2.25, 'a', [1, 5]);
INSERT INTO n (k, f, d, e) VALUES (3, 0.4, 0.4, 7);
SELECT sum(t), sum(b), sum(f), sum(d), sum(v), sum(e) FROM n;
> system.sum(t) tinyint | system.sum(b) bigint | system.sum(f) float | system.sum(d) double | system.sum(v) varint | system.sum(e) decimal
> -55 | -4 | 0.7 | 0.7000000000000001 | -13 | 10.75
SELECT avg(t), avg(b), avg(f), avg(d), avg(v), avg(e) FROM n;
> system.avg(t) tinyint | system.avg(b) bigint | system.avg(f) float | system.avg(d) double | system.avg(v) varint | system.avg(e) decimal
> 100 | 9223372036854775806 | 0.23333333 | 0.23333333333333336 | -6 | 3.59
SELECT min(x), max(l), count(l) FROM n;
> system.min(x) text | system.max(l) list<int> | system.count(l) bigint
> 'a' | [2] | 2
SELECT sum(x) FROM n;
> Invalid

-- Groups of time.
CREATE TABLE e (k int, at timestamp, v int, PRIMARY KEY (k, at));
UPDATE e SET v = 1 WHERE k = 1 AND at IN ('2024-01-31 10:10', '2024-01-31 10:50', '2024-01-31 11:00', '2024-02-01', '2024-03-31');
SELECT floor(at, 1h), count(*) FROM e GROUP BY k, floor(at, 1h);
> system.floor(at, 1h) timestamp | count bigint
> '2024-01-31T10:00:00.000Z' | 2
> '2024-01-31T11:00:00.000Z' | 1
> '2024-02-01T00:00:00.000Z' | 1
> '2024-03-31T00:00:00.000Z' | 1
SELECT floor(at, 1mo), floor(at, 1mo, '2023-12-01'), floor(at, 2d, '2024-01-01 12:00') FROM e;
> system.floor(at, 1mo) timestamp | system.floor(at, 1mo, '2023-12-01') timestamp | system.floor(at, 2d, '2024-01-01 12:00') timestamp
> '2024-01-01T00:00:00.000Z' | '2024-01-01T00:00:00.000Z' | '2024-01-29T12:00:00.000Z'
> '2024-01-01T00:00:00.000Z' | '2024-01-01T00:00:00.000Z' | '2024-01-29T12:00:00.000Z'
> '2024-01-01T00:00:00.000Z' | '2024-01-01T00:00:00.000Z' | '2024-01-29T12:00:00.000Z'
> '2024-02-01T00:00:00.000Z' | '2024-02-01T00:00:00.000Z' | '2024-01-31T12:00:00.000Z'
> '2024-03-01T00:00:00.000Z' | '2024-03-01T00:00:00.000Z' | '2024-03-29T12:00:00.000Z'
SELECT * FROM e GROUP BY k, to_date(at);
> k int | at timestamp | v int
> 1 | '2024-01-31T10:10:00.000Z' | 1
> 1 | '2024-02-01T00:00:00.000Z' | 1
> 1 | '2024-03-31T00:00:00.000Z' | 1
