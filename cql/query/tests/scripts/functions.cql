-- Operators, casts and scalar functions.
CREATE TABLE t (k int PRIMARY KEY, t tinyint, s smallint, i int, b bigint, f float, d double, v varint, e decimal, x text,
  ts timestamp, da date, tu timeuuid, ti time);
INSERT INTO t (k, t, s, i, b, f, d, v, e, x, ts, da, tu, ti) VALUES (1, 127, -3, 7, 300, 2.5, -0.1, 10, 1.50, 'abc',
  '2024-01-31 10:00:00.5', '2024-02-29', 50554d6e-29bb-11e5-b345-feff819cdc9f, '10:20:30');
SELECT t + t, t + s, t + 1, i * b, i / s, i % s, i + f, b + f, v + f, v * i, -b, -(e) FROM t;
> t + t tinyint | t + s smallint | t + 1 int | i * b bigint | i / s int | i % s int | i + f float | b + f double | v + f decimal | v * i varint | -b bigint | -(e) decimal
> -2 | 124 | 128 | 2100 | -2 | 1 | 9.5 | 302.5 | 12.5 | 70 | -300 | -1.50
SELECT e + e, e * e, e - 1.5, e / 7, e % 0.4, e / 0.5, v / 3, d * 1e2, f / 0 FROM t;
> e + e decimal | e * e decimal | e - 1.5 decimal | e / 7 decimal | e % 0.4 decimal | e / 0.5 decimal | v / 3 varint | d * 1e2 double | f / 0 float
> 3.00 | 2.2500 | 0.00 | 0.21428571428571428571428571428571 | 0.30 | 3 | 3 | -10.0 | Infinity
SELECT (i + 1) * 2, i + 1 * 2, 1 + 2, (int) 1, (bigint) 1 + 2, x + 'd', ts + 1mo, da - 1y, ts - 90m FROM t;
> (i + 1) * 2 int | i + 1 * 2 int | 1 + 2 int | (int)1 int | (bigint)1 + 2 bigint | x + 'd' text | ts + 1mo timestamp | da - 1y date | ts - 90m timestamp
> 16 | 9 | 3 | 1 | 3 | 'abcd' | '2024-02-29T10:00:00.500Z' | '2023-02-28' | '2024-01-31T08:30:00.500Z'
SELECT i / 0 FROM t;
> FunctionFailure
SELECT e % 0 FROM t;
> FunctionFailure
SELECT x + 1 FROM t;
> Invalid
SELECT da + 1h FROM t;
> FunctionFailure
SELECT 1 FROM t;
> Invalid
SELECT 'a', 1.5, true FROM t;
> Invalid
SELECT null FROM t;
> Invalid
INSERT INTO t (k, t, b, f, e, v, ts, da, x) VALUES (1 + 1, 100 + 100, 2147483647 + 1, 1 / 2, 1 / 2, -(3 * 2), '2024-01-01' + 1d,
  '2024-01-01' - 1d, 'a' + 'b');
SELECT t, b, f, e, v, ts, da, x, i + 1 FROM t WHERE k = 4 / 2;
> t tinyint | b bigint | f float | e decimal | v varint | ts timestamp | da date | x text | i + 1 int
> -56 | 2147483648 | 0.5 | 0.5 | -6 | '2024-01-02T00:00:00.000Z' | '2023-12-31' | 'ab' | null

SELECT cast(b AS tinyint), cast(f AS int), cast(d AS decimal), cast(f AS decimal), cast(e AS varint), cast(e AS float), cast(i AS double),
  cast(d AS varint), cast(i AS decimal), cast(i AS int) FROM t WHERE k = 1;
> cast(b as tinyint) tinyint | cast(f as int) int | cast(d as decimal) decimal | cast(f as decimal) decimal | cast(e as varint) varint | cast(e as float) float | cast(i as double) double | cast(d as varint) varint | cast(i as decimal) decimal | i int
> 44 | 2 | -0.1 | 2.5 | 1 | 1.5 | 7.0 | 0 | 7 | 7
SELECT cast(d AS text), cast(e AS ascii), cast(ts AS text), cast(da AS text), cast(ti AS text), cast(tu AS text), cast(tu AS date),
  cast(ts AS date), cast(da AS timestamp) FROM t WHERE k = 1;
> cast(d as text) text | cast(e as ascii) ascii | cast(ts as text) text | cast(da as text) text | cast(ti as text) text | cast(tu as text) text | cast(tu as date) date | cast(ts as date) date | cast(da as timestamp) timestamp
> '-0.1' | '1.50' | '2024-01-31T10:00:00.500Z' | '2024-02-29' | '10:20:30.000000000' | '50554d6e-29bb-11e5-b345-feff819cdc9f' | '2015-07-14' | '2024-01-31' | '2024-02-29T00:00:00.000Z'
SELECT cast(x AS int) FROM t;
> Invalid
SELECT cast(x AS ascii) FROM t;
> Invalid
UPDATE t SET i = cast(2.9 AS int), x = cast(5 AS text) WHERE k = 3;
SELECT i, x FROM t WHERE k = cast(3.5 AS int);
> i int | x text
> 2 | '5'

SELECT abs(s), abs(d), round(f), round(d), round(e), exp(i), log(f), log10(b), exp(d), abs(e) FROM t WHERE k = 1;
> system.abs(s) smallint | system.abs(d) double | system.round(f) float | system.round(d) double | system.round(e) decimal | system.exp(i) int | system.log(f) float | system.log10(b) bigint | system.exp(d) double | system.abs(e) decimal
> 3 | 0.1 | 3.0 | 0.0 | 2 | 1096 | 0.91629076 | 2 | 0.9048374180359595 | 1.50
SELECT exp(e), log(e), log10(e), exp(v), log(v), log10(v), exp(e * -50), log(e - 0.5), log10(e + 98.5) FROM t WHERE k = 1;
> system.exp(e) decimal | system.log(e) decimal | system.log10(e) decimal | system.exp(v) varint | system.log(v) varint | system.log10(v) varint | system.exp(e * -50) decimal | system.log(e - 0.5) decimal | system.log10(e + 98.5) decimal
> 4.4816890703380648226020554601193 | 0.40546510810816438197801311546435 | 0.17609125905568124208128900853062 | 22026 | 2 | 1 | 2.6786369618080779443444152010775E-33 | 0 | 2
SELECT to_date(ts), toTimestamp(da), to_unix_timestamp(tu), to_timestamp(tu), min_timeuuid(ts), maxTimeuuid(ts), floor(ti, 15m),
  floor(da, 1w) FROM t WHERE k = 1;
> system.to_date(ts) date | system.totimestamp(da) timestamp | system.to_unix_timestamp(tu) bigint | system.to_timestamp(tu) timestamp | system.min_timeuuid(ts) timeuuid | system.maxtimeuuid(ts) timeuuid | system.floor(ti, 15m) time | system.floor(da, 1w) date
> '2024-01-31' | '2024-02-29T00:00:00.000Z' | 1436832018805 | '2015-07-14T00:00:18.805Z' | 7f295b40-c01f-11ee-8080-808080808080 | 7f29824f-c01f-11ee-7f7f-7f7f7f7f7f7f | '10:15:00.000000000' | '2024-02-29'
SELECT min_timeuuid('2024-01-01'), max_timeuuid(0), min_timeuuid(tu) FROM t WHERE k = 1;
> Invalid
SELECT min_timeuuid('2024-01-01'), max_timeuuid(0) FROM t WHERE k = 1;
> system.min_timeuuid('2024-01-01') timeuuid | system.max_timeuuid(0) timeuuid
> b4cc8000-a838-11ee-8080-808080808080 | 1381670f-1dd2-11b2-7f7f-7f7f7f7f7f7f
SELECT min_timeuuid(da) FROM t WHERE k = 1;
> Invalid
SELECT to_timestamp(ts) FROM t WHERE k = 1;
> Invalid
SELECT to_date(1) FROM t WHERE k = 1;
> system.to_date(1) date
> '1970-01-01'
SELECT to_unix_timestamp('2024-01-01') FROM t WHERE k = 1;
> Invalid
SELECT to_date(da) FROM t WHERE k = 1;
> Invalid
UPDATE t SET tu = now(), ts = current_timestamp(), da = currentDate(), ti = current_time() WHERE k = 4;
SELECT k FROM t WHERE tu > min_timeuuid('2024-06-01') AND ts > current_timestamp() - 1h AND da > '2024-06-01' ALLOW FILTERING;
> k int
> 4
UPDATE t SET tu = uuid() WHERE k = 4;
> Invalid
SELECT int_as_blob(i), blobAsText(textAsBlob(x)), system.blob_as_int(0x00000001), token(i), token(5) FROM t WHERE k = 1;
> system.int_as_blob(i) blob | system.blobastext(system.textasblob(x)) text | system.blob_as_int(0x00000001) int | system.token(i) bigint | system.token(5) bigint
> 0x00000007 | 'abc' | 1 | 1634052884888577606 | -7509452495886106294
SELECT blobAsInt(textAsBlob(x)) FROM t WHERE k = 1;
> Invalid
SELECT intAsBlob(x) FROM t;
> Invalid
SELECT nothing(i) FROM t;
> Invalid
SELECT mask_null(i), mask_default(x), mask_default(e),  mask_default(da), mask_replace(i, 0), mask_inner(x, 1, 1),
  mask_outer(x, 1, null, '#'), mask_hash(x) FROM t WHERE k = 1;
> system.mask_null(i) int | system.mask_default(x) text | system.mask_default(e) decimal | system.mask_default(da) date | system.mask_replace(i, 0) int | system.mask_inner(x, 1, 1) text | system.mask_outer(x, 1, NULL, '#') text | system.mask_hash(x) blob
> null | '****' | 0 | '1970-01-01' | 0 | 'a*c' | '#bc' | 0xba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad
SELECT mask_hash(x, 'MD5'), mask_hash(x, 'SHA-512') FROM t WHERE k = 1;
> system.mask_hash(x, 'MD5') blob | system.mask_hash(x, 'SHA-512') blob
> 0x900150983cd24fb0d6963f7d28e17f72 | 0xddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f

CREATE TABLE c (k int PRIMARY KEY, l list<int>, m map<text, int>, v vector<float, 2>, w vector<text, 2>);
INSERT INTO c (k, l, m, v, w) VALUES (1, [3, 1, 4], {'b': 1, 'a': 2}, [3, 4], ['a', '']);
INSERT INTO c (k) VALUES (2);
SELECT collection_count(m), collection_min(l), collection_max(l), collection_sum(l), collection_avg(l), map_keys(m), map_values(m) FROM c;
> system.collection_count(m) int | system.collection_min(l) int | system.collection_max(l) int | system.collection_sum(l) int | system.collection_avg(l) int | system.map_keys(m) set<text> | system.map_values(m) list<int>
> 2 | 1 | 4 | 8 | 2 | {'a', 'b'} | [2, 1]
> null | null | null | null | null | null | null
SELECT collection_max([1, 2]), collection_count([k]) FROM c WHERE k = 1;
> system.collection_max([1, 2]) int | system.collection_count([k]) int
> 2 | 1
SELECT map_keys(l) FROM c;
> Invalid
SELECT v, w, similarity_cosine(v, [1, 0]), similarity_euclidean([1, 0], v), similarity_dot_product(v, v), to_json(v) FROM c;
> v vector<float, 2> | w vector<text, 2> | system.similarity_cosine(v, [1, 0]) float | system.similarity_euclidean([1, 0], v) float | system.similarity_dot_product(v, v) float | system.to_json(v) text
> [3.0, 4.0] | ['a', ''] | 0.8 | 0.04761905 | 13.0 | '[3.0, 4.0]'
> null | null | null | null | null | 'null'
UPDATE c SET v = [1] WHERE k = 1;
> Invalid
UPDATE c SET v = [1, null] WHERE k = 1;
> Invalid
SELECT [k, 2], {k, 0}, {k: 'a'}, (k, l), (list<int>) [] FROM c WHERE k = 1;
> Invalid

-- A decimal is made from a double's digits, and a date by rounding toward 1970.
SELECT e * i, e + (float) 0.1, to_date((timestamp) -1), da + 1d FROM t WHERE k = 1;
> e * i decimal | e + (float)0.1 decimal | system.to_date((timestamp)-1) date | da + 1d date
> 10.500 | 1.60000000149011612 | '1970-01-01' | '2024-03-01'
SELECT da + 24h FROM t WHERE k = 1;
> FunctionFailure
