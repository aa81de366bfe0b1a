-- Which queries need ALLOW FILTERING, and which count as queries on an index.
CREATE TABLE t (k int, c int, d int, s int STATIC, v int, w vector<int, 2>, m map<int, int>, PRIMARY KEY (k, c, d));
CREATE INDEX ON t (c);
CREATE INDEX ON t (d);
CREATE INDEX ON t (w);
CREATE INDEX ON t (v) USING 'sai';
CREATE INDEX ON t (keys(m)) USING 'sai';
INSERT INTO t (k, c, d, v, w, m) VALUES (1, 1, 1, 1, [1, 2], {1: 2});
INSERT INTO t (k, c, d, v) VALUES (1, 2, 1, blob_as_int(0x));
SELECT c FROM t WHERE k = 1 AND c >= 1 AND d = 1;
> Invalid
SELECT c FROM t WHERE k = 1 AND c >= 1 AND d = 1 ALLOW FILTERING;
> c int
> 1
> 2
SELECT c FROM t WHERE c > 0 AND v = 1;
> Invalid
SELECT c FROM t WHERE token(k) <= token(1) AND c > 0 AND v = 1;
> c int
> 1
SELECT c FROM t WHERE c = 1 AND (d) > (0) ALLOW FILTERING;
> Invalid
SELECT c FROM t WHERE m CONTAINS KEY 1 AND m CONTAINS 2;
> c int
> 1
SELECT c FROM t WHERE w = [1, 2] ALLOW FILTERING;
> Invalid

-- 'sai' takes an empty number for no value, and has bounds on a descending uuid.
SELECT c FROM t WHERE v < 5;
> c int
> 1
CREATE TABLE u (k int, c uuid, at inet, m map<blob, int>, PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (c DESC);
CREATE INDEX ON u (c) USING 'sai';
CREATE INDEX ON u (entries(m)) USING 'sai';
> Invalid
INSERT INTO u (k, c, at) VALUES (1, 123e4567-e89b-42d3-a456-426614174000, '127.0.0.1');
SELECT at FROM u WHERE c > 00000000-0000-0000-0000-000000000000;
> at inet
> '127.0.0.1'

-- Values are checked only as far as some row could match.
CREATE TABLE r (k text, c int, d int, s int STATIC, v int, m map<int, int>, PRIMARY KEY (k, c, d));
INSERT INTO r (k, c, d, v) VALUES ('a', 1, 1, 1);
INSERT INTO r (k, c, d, v) VALUES ('a', 2, 1, 2);
INSERT INTO r (k, s) VALUES ('b', 1);
SELECT v FROM r WHERE k IN () LIMIT 0;
> Invalid
SELECT m[..null] FROM r WHERE k IN ();
> Invalid
SELECT v FROM r WHERE k IN () AND c = null;
> v int
SELECT v FROM r WHERE k = 'a' AND c IN () AND d = null;
> v int
SELECT v FROM r WHERE k = '' AND c IN () AND d = 1;
> v int
SELECT v, s FROM r WHERE k = '' AND c IN () AND d = 1;
> Invalid
DELETE v FROM r WHERE k = 'a' AND c IN ();
DELETE v FROM r WHERE k = 'a' AND c IN (1, 2);
> Invalid
UPDATE r USING TTL -1 SET v = 1 WHERE k = 'a' AND c IN () AND d = 1;

-- A null bound lies before every row.
SELECT v FROM r WHERE k = 'a' AND c > null;
> v int
> 1
> 2
SELECT v FROM r WHERE k = 'a' AND c < null;
> v int

-- Beside named partitions, the bounds of a token may wrap around the ring.
SELECT v FROM r WHERE k = 'a' AND token(k) > 0 AND token(k) <= token('a');
> v int
> 1
> 2
SELECT v FROM r WHERE k = 'a' AND token(k) < -9223372036854775808;
> v int

-- Orders.
SELECT v FROM r WHERE k = 'a' ORDER BY c ASC, c DESC;
> v int
> 2
> 1
SELECT k, c FROM r WHERE k IN ('a', 'b') ORDER BY c DESC;
> k text | c int
> 'a' | 2
> 'a' | 1
> 'b' | null
SELECT s, (map<int, int>) {1: 2} FROM r WHERE k = 'a' AND c = 1;
> s int | (map<int, int>){1: 2} map<int, int>
> null | {1: 2}
SELECT v FROM r WHERE k = 'a' AND (c, d) IN ((1, 1), ?);
> Syntax

-- A clustering column in descending order is not taken for a collection or a vector.
CREATE TABLE down (k int, c frozen<set<int>>, d vector<float, 2>, e text, f int, PRIMARY KEY (k, c, d, e, f))
  WITH CLUSTERING ORDER BY (c DESC, d DESC, e DESC, f DESC);
SELECT k FROM down WHERE c CONTAINS 1 ALLOW FILTERING;
> Invalid
SELECT collection_count(c) FROM down;
> Invalid
SELECT similarity_cosine(d, d) FROM down;
> Invalid
SELECT mask_replace(c, {1}) FROM down;
> Invalid
SELECT CAST(e AS text) FROM down;
> Invalid
SELECT CAST(f AS int), max(CAST(k AS int)) FROM down;
> cast(f as int) int | system.max(k) int
> null | null

-- IN on a part of the partition key rules an index out too.
CREATE TABLE parts (j int, k int, v int, PRIMARY KEY ((j, k)));
CREATE INDEX ON parts (v) USING 'sai';
SELECT v FROM parts WHERE k IN (1, 2) AND v = 1 ALLOW FILTERING;
> Invalid

-- A single bound always counts as a range, so the key is checked.
CREATE TABLE ends (k text, c text, PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (c DESC);
SELECT c FROM ends WHERE k = '' AND c < '';
> Invalid
SELECT c FROM ends WHERE k = '' AND c < 'a' AND c > 'a';
> c text
