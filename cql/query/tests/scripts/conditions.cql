-- IF, and the [applied] row.
CREATE TABLE t (k int, c int, s int STATIC, v int, l list<int>, m map<text, int>, PRIMARY KEY (k, c));
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 IF EXISTS;
> [applied] boolean
> false
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 IF v = 0;
> [applied] boolean
> false
INSERT INTO t (k, c, v, l, m) VALUES (1, 1, 1, [1, 2], {'a': 1}) IF NOT EXISTS;
> [applied] boolean
> true
INSERT INTO t (k, c, v) VALUES (1, 1, 2) IF NOT EXISTS;
> [applied] boolean | k int | c int | s int | l list<int> | m map<text, int> | v int
> false | 1 | 1 | null | [1, 2] | {'a': 1} | 1
UPDATE t SET v = 2 WHERE k = 1 AND c = 1 IF s = 1 AND v > 0 AND v < 5;
> [applied] boolean | v int | s int
> false | 1 | null
UPDATE t SET v = 2 WHERE k = 1 AND c = 1 IF s = null AND v IN (null, 1) AND l[1] = 2 AND m['b'] != 1 AND l CONTAINS 1;
> [applied] boolean
> true
UPDATE t SET l[0] = 5 WHERE k = 1 AND c = 1 IF l >= [1, 2] AND m = {'a': 1};
> [applied] boolean
> true
DELETE l FROM t WHERE k = 1 AND c = 1 IF l = [];
> [applied] boolean | l list<int>
> false | [5, 2]
UPDATE t SET v = 3 WHERE k = 1 AND c = 2 IF l = [] AND m = null AND v != 1;
> [applied] boolean
> true
UPDATE t SET v = 3 WHERE k = 1 AND c = 2 IF l < [1];
> [applied] boolean | l list<int>
> false | null
UPDATE t SET v = 3 WHERE k = 1 AND c = 2 IF v IN ();
> [applied] boolean | v int
> false | 3

-- Static columns.
UPDATE t SET s = 1 WHERE k = 1 IF s = 5;
> [applied] boolean | s int
> false | null
UPDATE t SET s = 1 WHERE k = 1 IF EXISTS;
> [applied] boolean | k int | c int | s int | l list<int> | m map<text, int> | v int
> false | 1 | 1 | null | null | null | null
INSERT INTO t (k, s) VALUES (1, 1) IF NOT EXISTS;
> [applied] boolean
> true
INSERT INTO t (k, s) VALUES (1, 2) IF NOT EXISTS;
> [applied] boolean | k int | c int | s int | l list<int> | m map<text, int> | v int
> false | 1 | 1 | 1 | null | null | null
UPDATE t SET v = 1 WHERE k = 1 AND c = 9 IF EXISTS;
> [applied] boolean
> false
UPDATE t SET v = 1 WHERE k = 1 AND c = 9 IF v = 1;
> [applied] boolean
> false
UPDATE t SET v = 1, s = 2 WHERE k = 1 AND c = 9 IF v = 1;
> [applied] boolean | v int
> false | null
UPDATE t SET v = 1 WHERE k = 1 AND c = 9 IF s = 2;
> [applied] boolean | s int
> false | 1
INSERT INTO t (k, c) VALUES (1, 1) IF NOT EXISTS;
> [applied] boolean | k int | c int | s int | l list<int> | m map<text, int> | v int
> false | 1 | 1 | null | [5, 2] | {'a': 1} | 2
DELETE FROM t WHERE k = 1 AND c = 2 IF s = 1;
> [applied] boolean
> true
DELETE FROM t WHERE k = 1 IF s = 2;
> Invalid
DELETE FROM t WHERE k = 1 IF EXISTS;
> Invalid
DELETE s FROM t WHERE k = 2 IF EXISTS;
> [applied] boolean
> false
SELECT * FROM t;
> k int | c int | s int | l list<int> | m map<text, int> | v int
> 1 | 1 | 1 | [5, 2] | {'a': 1} | 2

-- Batches.
BEGIN BATCH UPDATE t SET v = 7 WHERE k = 1 AND c = 1 IF v = 2; INSERT INTO t (k, c, v) VALUES (1, 5, 5); APPLY BATCH;
> [applied] boolean
> true
BEGIN BATCH UPDATE t SET v = 8 WHERE k = 1 AND c = 1 IF v = 7; UPDATE t SET v = 8 WHERE k = 1 AND c = 5 IF s = 1 AND v = 0; APPLY BATCH;
> [applied] boolean | k int | c int | v int | s int
> false | 1 | 1 | 7 | 1
> false | 1 | 5 | 5 | 1
BEGIN BATCH DELETE FROM t WHERE k = 1 AND c = 1 IF EXISTS; INSERT INTO t (k, c) VALUES (1, 5) IF NOT EXISTS; APPLY BATCH;
> [applied] boolean | k int | c int | s int | l list<int> | m map<text, int> | v int
> false | 1 | 1 | null | [5, 2] | {'a': 1} | 7
> false | 1 | 5 | null | null | null | 5
BEGIN BATCH DELETE FROM t WHERE k = 1 AND c > 4; UPDATE t SET s = 3 WHERE k = 1 IF s = 1; APPLY BATCH;
> [applied] boolean
> true
SELECT * FROM t;
> k int | c int | s int | l list<int> | m map<text, int> | v int
> 1 | 1 | 3 | [5, 2] | {'a': 1} | 7
BEGIN BATCH DELETE FROM t WHERE k = 1 AND c = 1 IF EXISTS; DELETE FROM t WHERE k = 2; APPLY BATCH;
> Invalid
BEGIN BATCH DELETE FROM t WHERE k = 1 AND c = 1 IF EXISTS; INSERT INTO t (k, c) VALUES (1, 1) IF NOT EXISTS; APPLY BATCH;
> Invalid

UPDATE t SET v = 1 WHERE k IN (1, 2) AND c = 1 IF v = 1;
> Invalid
UPDATE t USING TIMESTAMP 1 SET v = 1 WHERE k = 1 AND c = 1 IF v = 1;
> Invalid
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 IF c = 1;
> Invalid
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 IF v > null;
> Invalid
UPDATE t SET v = 1 WHERE k = 1 AND c = 1 IF l[-1] = 1;
> Invalid
DELETE FROM t WHERE k = 1 AND c > 1 IF v = 1;
> Invalid

-- Only a conditional update adds to a number or to text. Null stays null.
CREATE TABLE sums (k int, c int, s int STATIC, n int, x text, none int, PRIMARY KEY (k, c));
INSERT INTO sums (k, c, n, x) VALUES (1, 1, 1, 'a');
UPDATE sums SET n = n + 1 WHERE k = 1 AND c = 1;
> Invalid
UPDATE sums SET n = n + 2, x += 'b', none = none + 1 WHERE k = 1 AND c = 1 IF EXISTS;
> [applied] boolean
> true
UPDATE sums SET n = n - 1 WHERE k = 1 AND c = 1 IF EXISTS;
> Invalid
SELECT * FROM sums;
> k int | c int | s int | n int | none int | x text
> 1 | 1 | null | 3 | null | 'ab'

-- A TTL is checked only if the write is applied.
UPDATE sums USING TTL -1 SET n = 0 WHERE k = 1 AND c = 1 IF n = 0;
> [applied] boolean | n int
> false | 3
UPDATE sums USING TTL -1 SET n = 0 WHERE k = 1 AND c = 1 IF n = 3;
> Invalid

-- A row has one kind of condition. What a batch writes outlives its deletion of a range, but not of the row.
BEGIN BATCH UPDATE sums SET n = 1 WHERE k = 1 AND c = 1 IF EXISTS; UPDATE sums SET x = '' WHERE k = 1 AND c = 1 IF n = 3; APPLY BATCH;
> Invalid
BEGIN BATCH UPDATE sums SET n = 4 WHERE k = 1 AND c = 1 IF n = 3; DELETE FROM sums WHERE k = 1;
  INSERT INTO sums (k, c) VALUES (1, 2); DELETE FROM sums WHERE k = 1 AND c = 2; APPLY BATCH;
> [applied] boolean
> true
SELECT * FROM sums;
> k int | c int | s int | n int | none int | x text
> 1 | 1 | null | 4 | null | null

-- Beside static columns, a refusal shows the first row that an INSERT made.
INSERT INTO sums (k, c, s) VALUES (1, 3, 1);
INSERT INTO sums (k, s) VALUES (1, 2) IF NOT EXISTS;
> [applied] boolean | k int | c int | s int | n int | none int | x text
> false | 1 | 3 | 1 | null | null | null
CREATE TABLE spelled (k int, c decimal, s int STATIC, PRIMARY KEY (k, c));
INSERT INTO spelled (k, c, s) VALUES (1, 1.50, 1);
INSERT INTO spelled (k, s) VALUES (1, 2) IF NOT EXISTS;
> [applied] boolean | k int | c decimal | s int
> false | 1 | 1.50 | 1
