-- Counters.
CREATE TABLE t (k int, c int, s counter STATIC, a counter, b counter, PRIMARY KEY (k, c));
UPDATE t SET a = a + 5, b = b - 2 WHERE k = 1 AND c IN (1, 2);
UPDATE t SET a += 1, a += 2, s = s + 1 WHERE k = 1 AND c = 1;
BEGIN COUNTER BATCH UPDATE t SET a = a + 1 WHERE k = 1 AND c = 2; UPDATE t SET a = a + 1 WHERE k = 1 AND c = 2;
  UPDATE t SET s = s + 0 WHERE k = 2; APPLY BATCH;
SELECT * FROM t;
> k int | c int | s counter | a counter | b counter
> 1 | 1 | 1 | 8 | -2
> 1 | 2 | 1 | 7 | -2
> 2 | null | 0 | null | null
SELECT sum(a), max(b), a + 1, cast(a AS text), counterAsBlob(b) FROM t WHERE a > 7 ALLOW FILTERING;
> system.sum(a) counter | system.max(b) counter | a + 1 bigint | cast(a as text) text | system.counterasblob(b) blob
> 8 | -2 | 9 | '8' | 0xfffffffffffffffe

SELECT -a FROM t WHERE k = 1 AND c = 2;
> -a counter
> -7

-- A deleted counter stays deleted.
DELETE a FROM t WHERE k = 1 AND c = 1;
UPDATE t SET a = a + 1 WHERE k = 1 AND c = 1;
DELETE FROM t WHERE k = 1 AND c = 2;
SELECT * FROM t WHERE k = 1;
> k int | c int | s counter | a counter | b counter
> 1 | 1 | 1 | null | -2

INSERT INTO t (k, c, a) VALUES (1, 1, 1);
> Invalid
UPDATE t SET a = 1 WHERE k = 1 AND c = 1;
> Invalid
UPDATE t SET a = a + null WHERE k = 1 AND c = 1;
> Invalid
UPDATE t USING TTL 5 SET a = a + 1 WHERE k = 1 AND c = 1;
> Invalid
UPDATE t SET a = a + 1 WHERE k = 1 AND c = 1 IF b = 1;
> Invalid
BEGIN BATCH UPDATE t SET a = a + 1 WHERE k = 1 AND c = 1 APPLY BATCH;
> Invalid
CREATE TABLE bad (k int PRIMARY KEY, a counter, v int);
> Invalid
CREATE TABLE bad (k counter PRIMARY KEY);
> Invalid
CREATE TABLE bad (k int PRIMARY KEY, l list<counter>);
> Invalid
ALTER TABLE t ADD v int;
> Config
ALTER TABLE t WITH default_time_to_live = 5;
> Invalid

-- A static counter is added to once for each row that is named.
CREATE TABLE each (k int, c int, s counter STATIC, a counter, PRIMARY KEY (k, c));
UPDATE each SET s += 1, a += 1 WHERE k = 1 AND c IN (1, 2, 3);
SELECT * FROM each;
> k int | c int | s counter | a counter
> 1 | 1 | 3 | 1
> 1 | 2 | 3 | 1
> 1 | 3 | 3 | 1
