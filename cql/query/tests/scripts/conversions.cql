-- Casts go by the types that accept a value's bytes.
CREATE TABLE t (k int PRIMARY KEY, b bigint, at timestamp, n decimal, f float, d double, span duration, s set<int>,
  pair tuple<text, int>, v vector<float, 2>);
INSERT INTO t (k, b, at, n, f, d, v) VALUES (1, 9223372036854775807, 86400001, 1E+3, -2147483648, 1e100, [0, 0]);
SELECT CAST(k AS timestamp), CAST(at AS bigint), CAST(at AS varint), CAST(CAST(at AS bigint) AS date) FROM t;
> cast(k as timestamp) timestamp | cast(at as bigint) bigint | cast(at as varint) varint | cast(cast(at as bigint) as date) date
> '-5877641-06-24T00:00:00.000Z' | 86400001 | 86400001 | '1970-01-02'
SELECT date_as_blob(CAST(b AS date)), timeuuid_as_blob(min_timeuuid(b)) FROM t;
> system.date_as_blob(cast(b as date)) blob | system.timeuuid_as_blob(system.min_timeuuid(b)) blob
> 0x5aea1d7f | 0x138118f01dd211b28080808080808080
SELECT CAST(at AS int) FROM t;
> Invalid
SELECT CAST(d AS varint), CAST(n * 1234567890123456789012 AS varint) FROM t;
> cast(d as varint) varint | cast(n * 1234567890123456789012 as varint) varint
> 9223372036854775807 | 1096246371337559584
SELECT CAST(1 AS text) FROM t;
> Invalid
UPDATE t SET b = CAST(1 AS bigint), d = CAST(1 AS double) WHERE k = 2;
UPDATE t SET d = CAST(1.5 AS double) WHERE k = 2;
> Invalid

-- Selectors whose type Cassandra does not infer.
SELECT (k) FROM t;
> Invalid
SELECT (set<int>) s FROM t;
> Invalid
SELECT {span} FROM t;
> Invalid

-- The digits of numbers.
SELECT b + n, n % 7, n % (decimal) 0.5, k % n, (varint) 0 % 0.5 FROM t WHERE k = 1;
> b + n decimal | n % 7 decimal | n % (decimal)0.5 decimal | k % n decimal | (varint)0 % 0.5 decimal
> 9.223372036854777E+18 | 6.0 | 0E+2 | 1.0 | 0
SELECT JSON f, d, CAST(f AS text), mask_default(span) FROM t WHERE k = 1;
> [json] text
> '{"f": -2.14748365E9, "d": 1.0E100, "cast(f as text)": "-2.14748365E9", "system.mask_default(span)": ""}'
SELECT similarity_cosine(v, [Infinity, 1]) FROM t WHERE k = 1;
> Invalid

-- Numbers in JSON.
INSERT INTO t JSON '{"k": 3, "n": 1E+3, "at": 1700000000000}';
SELECT n, at FROM t WHERE k = 3;
> n decimal | at timestamp
> 1000.0 | '2023-11-14T22:13:20.000Z'
INSERT INTO t JSON '{"k": 3, "at": 0}';
> Invalid
UPDATE t SET n = blob_as_decimal(0x) WHERE k = 3;
SELECT to_json(n) FROM t WHERE k = 3;
> system.to_json(n) text
> 'null'

-- Any constant is read as the text of a tuple.
UPDATE t SET pair = 1.5 WHERE k = 4;
SELECT pair FROM t WHERE k = 4;
> pair tuple<text, int>
> ('1.5', null)

-- An empty slice of a frozen collection has no write time.
CREATE TABLE u (k int PRIMARY KEY, m frozen<map<int, int>>);
INSERT INTO u (k, m) VALUES (1, {1: 1}) USING TIMESTAMP 5;
SELECT writetime(m[..1]), writetime(m[2..]) FROM u;
> writetime(m[..1]) bigint | writetime(m[2..]) bigint
> 5 | null

-- Whole logarithms.
UPDATE t SET n = 1E+3 WHERE k = 5;
SELECT log10(n), log10(n / 10), log10(n / 100), log(n / n), exp(n - n) FROM t WHERE k = 5;
> system.log10(n) decimal | system.log10(n / 10) decimal | system.log10(n / 100) decimal | system.log(n / n) decimal | system.exp(n - n) decimal
> 3.0000000000000000000000000000000 | 2 | 1 | 0 | 1

-- Of two errors, one in the syntax comes first, and then those of the row in the order written.
CREATE TABLE errors (k int, c int, s int STATIC, a int, l list<int>, PRIMARY KEY (k, c));
BEGIN BATCH UPDATE errors SET c = 1 WHERE k = 1; UPDATE errors SET a = 1, a = 2 WHERE k = 1 AND c = 1; APPLY BATCH;
> Syntax
UPDATE errors SET s = 1 % 0, l[0] = 1, a = 1 % 0 WHERE k = 1 AND c = 1;
> Invalid
UPDATE errors SET l[0] = 1, a = 1 % 0 WHERE k IN (1, 2) AND c = 1;
> Invalid

-- One byte in hexadecimal passes for a tinyint.
CREATE TABLE bytes (k int PRIMARY KEY, b tinyint);
UPDATE bytes SET b = 0xff WHERE k = 1;
SELECT b FROM bytes;
> b tinyint
> -1
