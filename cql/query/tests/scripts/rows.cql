-- Writes, deletes and timestamps.
CREATE TABLE t (k int, c int, d int, s int STATIC, v int, w text, PRIMARY KEY (k, c, d));
INSERT INTO t (k, c, d) VALUES (1, 1, 1);
UPDATE t SET v = 2 WHERE k IN (1, 2) AND c IN (2, 3) AND d IN (1, 2);
SELECT * FROM t;
> k int | c int | d int | s int | v int | w text
> 1 | 1 | 1 | null | null | null
> 1 | 2 | 1 | null | 2 | null
> 1 | 2 | 2 | null | 2 | null
> 1 | 3 | 1 | null | 2 | null
> 1 | 3 | 2 | null | 2 | null
> 2 | 2 | 1 | null | 2 | null
> 2 | 2 | 2 | null | 2 | null
> 2 | 3 | 1 | null | 2 | null
> 2 | 3 | 2 | null | 2 | null

-- A row that only UPDATE wrote goes with its last value.
DELETE v FROM t WHERE k = 1 AND c IN (1, 2) AND d = 1;
UPDATE t SET v = null WHERE k = 1 AND c = 2 AND d = 2;
SELECT * FROM t WHERE k = 1;
> k int | c int | d int | s int | v int | w text
> 1 | 1 | 1 | null | null | null
> 1 | 3 | 1 | null | 2 | null
> 1 | 3 | 2 | null | 2 | null
DELETE FROM t WHERE k = 2 AND (c, d) > (2, 1) AND c <= 3 AND c > 0;
> Invalid
DELETE FROM t WHERE k = 2 AND (c, d) > (2, 1) AND (c, d) < (3, 2);
DELETE FROM t WHERE k = 1 AND c = 3;
DELETE FROM t WHERE k = 1 AND c > 5 AND c < 0;
DELETE FROM t WHERE k = 1 AND c IN ();
SELECT * FROM t;
> k int | c int | d int | s int | v int | w text
> 1 | 1 | 1 | null | null | null
> 2 | 2 | 1 | null | 2 | null
> 2 | 3 | 2 | null | 2 | null
DELETE FROM t WHERE k = 2;
SELECT * FROM t;
> k int | c int | d int | s int | v int | w text
> 1 | 1 | 1 | null | null | null
TRUNCATE t;

-- The later timestamp wins; on a tie a delete does, and then the greater value.
INSERT INTO t (k, c, d, v, w) VALUES (1, 1, 1, 1, 'b') USING TIMESTAMP 10;
UPDATE t USING TIMESTAMP 9 SET v = 9 WHERE k = 1 AND c = 1 AND d = 1;
UPDATE t USING TIMESTAMP 10 SET w = 'a' WHERE k = 1 AND c = 1 AND d = 1;
DELETE FROM t USING TIMESTAMP 9 WHERE k = 1;
SELECT v, w, writetime(v), ttl(v), maxwritetime(w) FROM t;
> v int | w text | writetime(v) bigint | ttl(v) int | maxwritetime(w) bigint
> 1 | 'b' | 10 | null | 10
DELETE v FROM t USING TIMESTAMP 10 WHERE k = 1 AND c = 1 AND d = 1;
SELECT v, writetime(v) FROM t;
> v int | writetime(v) bigint
> null | null
SELECT writetime(k) FROM t;
> Invalid
INSERT INTO t (k, c, d) VALUES (1, 1, 1) USING TIMESTAMP -9223372036854775808;
> Invalid
INSERT INTO t (k, c, d) VALUES (1, 1, 1) USING TTL -1;
> Invalid
INSERT INTO t (k, c, d) VALUES (1, 1, 1) USING TTL 630720001;
> Invalid
TRUNCATE TABLE t;

-- Static columns.
INSERT INTO t (k, s) VALUES (1, 10);
INSERT INTO t (k, c, d, s) VALUES (2, 1, 1, 20);
UPDATE t SET s = 30, v = 3 WHERE k = 3 AND c = 1 AND d IN (1, 2, 3, 4, 5, 6);
UPDATE t SET s = 40, v = 3 WHERE k = 4 AND c = 1 AND d IN ();
SELECT * FROM t;
> k int | c int | d int | s int | v int | w text
> 1 | null | null | 10 | null | null
> 2 | 1 | 1 | 20 | null | null
> 3 | 1 | 1 | 30 | 3 | null
> 3 | 1 | 2 | 30 | 3 | null
> 3 | 1 | 3 | 30 | 3 | null
> 3 | 1 | 4 | 30 | 3 | null
> 3 | 1 | 5 | 30 | 3 | null
> 3 | 1 | 6 | 30 | 3 | null
SELECT s FROM t WHERE k = 3;
> s int
> 30
> 30
> 30
> 30
> 30
> 30
SELECT * FROM t WHERE k = 1 AND c > 0;
> k int | c int | d int | s int | v int | w text
SELECT * FROM t WHERE s < 25 ALLOW FILTERING;
> k int | c int | d int | s int | v int | w text
> 1 | null | null | 10 | null | null
> 2 | 1 | 1 | 20 | null | null
DELETE FROM t WHERE k = 3 AND c = 1 AND d IN (1, 2, 3, 4, 5, 6);
DELETE s FROM t WHERE k = 2;
SELECT * FROM t;
> k int | c int | d int | s int | v int | w text
> 1 | null | null | 10 | null | null
> 2 | 1 | 1 | null | null | null
> 3 | null | null | 30 | null | null
SELECT count(*), count(s), count(v) FROM t;
> count bigint | system.count(s) bigint | system.count(v) bigint
> 3 | 2 | 0
SELECT s FROM t WHERE k = 2 AND c = 1;
> Invalid
UPDATE t SET s = 1 WHERE k = 1 AND c = 1 AND d = 1;
> Invalid
DELETE s FROM t WHERE k = 1 AND c = 1;
> Invalid

-- A write must name its rows.
INSERT INTO t (k) VALUES (1);
> Invalid
INSERT INTO t (k, c, s) VALUES (1, 1, 1);
> Invalid
INSERT INTO t (c, d) VALUES (1, 1);
> Invalid
INSERT INTO t (k, c, d) VALUES (1, 1);
> Invalid
INSERT INTO t (k, c, d, d) VALUES (1, 1, 1, 1);
> Invalid
INSERT INTO t (k, c, d) VALUES (1, null, 1);
> Invalid
INSERT INTO t (k, c, d) VALUES (blobAsInt(0x), 1, 1);
> Invalid
INSERT INTO t (k, c, d, x) VALUES (1, 1, 1, 1);
> Invalid
UPDATE t SET v = 1 WHERE k = 1 AND c = 1;
> Invalid
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 AND d > 1;
> Invalid
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 AND d = 1 AND w = 'a';
> Invalid
UPDATE t SET d = 1 WHERE k = 1 AND c = 1 AND d = 1;
> Invalid
UPDATE t SET v = 1, v = 2 WHERE k = 1 AND c = 1 AND d = 1;
> Syntax
UPDATE t SET v = v + 1 WHERE k = 1 AND c = 1 AND d = 1;
> Invalid
UPDATE t SET v = 1 WHERE token(k) = 1 AND c = 1 AND d = 1;
> Invalid
DELETE v FROM t WHERE k = 1 AND c = 1;
> Invalid
DELETE FROM t WHERE k = 1 AND d = 1;
> Invalid
DELETE FROM t WHERE k > 1;
> Invalid
DELETE FROM missing WHERE k = 1;
> Invalid


-- Batches.
TRUNCATE t;
BEGIN BATCH USING TIMESTAMP 5
  INSERT INTO t (k, c, d, v) VALUES (1, 1, 1, 1); INSERT INTO t (k, c, d, v) VALUES (2, 1, 1, 2);
  DELETE FROM t WHERE k = 2 AND c = 1; UPDATE t SET v = 3 WHERE k = 1 AND c = 0 AND d = 0; APPLY BATCH;
SELECT k, c, v, writetime(v) FROM t;
> k int | c int | v int | writetime(v) bigint
> 1 | 0 | 3 | 5
> 1 | 1 | 1 | 5
BEGIN UNLOGGED BATCH APPLY BATCH;
BEGIN BATCH USING TTL 5 DELETE FROM t WHERE k = 1 APPLY BATCH;
> Invalid
BEGIN BATCH USING TIMESTAMP 5 DELETE FROM t USING TIMESTAMP 6 WHERE k = 1 APPLY BATCH;
> Invalid
BEGIN COUNTER BATCH DELETE FROM t WHERE k = 1 APPLY BATCH;
> Invalid
