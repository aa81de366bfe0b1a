-- Every scalar type, its literals, and its order.
CREATE TABLE t (k int PRIMARY KEY, a ascii, bi bigint, bl blob, bo boolean, da date, de decimal, do double, du duration,
  f float, ine inet, s smallint, te varchar, ti time, ts timestamp, tu timeuuid, ty tinyint, u uuid, v varint);
INSERT INTO t (k, a, bi, bl, bo, da, de, do, du, f, ine, s, te, ti, ts, tu, ty, u, v) VALUES (1, 'a''b', -9223372036854775808,
  0xCAFE, TRUE, '2024-02-29', 1.50, 1e-5, 1y2mo3w4d5h6m7s8ms9us10ns, -1.5, '::ffff:1.2.3.4', -32768, $$né'e$$, '01:02:03.04',
  '2011-02-03 04:05:06.007+0100', 50554d6e-29bb-11e5-b345-feff819cdc9f, 127, 123e4567-e89b-42d3-a456-556642440000,
  -123456789012345678901234567890);
SELECT * FROM t;
> k int | a ascii | bi bigint | bl blob | bo boolean | da date | de decimal | do double | du duration | f float | ine inet | s smallint | te text | ti time | ts timestamp | tu timeuuid | ty tinyint | u uuid | v varint
> 1 | 'a''b' | -9223372036854775808 | 0xcafe | true | '2024-02-29' | 1.50 | 1.0E-5 | 1y2mo25d5h6m7s8ms9us10ns | -1.5 | '1.2.3.4' | -32768 | 'né''e' | '01:02:03.040000000' | '2011-02-03T03:05:06.007Z' | 50554d6e-29bb-11e5-b345-feff819cdc9f | 127 | 123e4567-e89b-42d3-a456-556642440000 | -123456789012345678901234567890
SELECT JSON * FROM t;
> [json] text
> '{"k": 1, "a": "a''b", "bi": -9223372036854775808, "bl": "0xcafe", "bo": true, "da": "2024-02-29", "de": 1.50, "do": 1.0E-5, "du": "1y2mo25d5h6m7s8ms9us10ns", "f": -1.5, "ine": "1.2.3.4", "s": -32768, "te": "né''e", "ti": "01:02:03.040000000", "ts": "2011-02-03 03:05:06.007Z", "tu": "50554d6e-29bb-11e5-b345-feff819cdc9f", "ty": 127, "u": "123e4567-e89b-42d3-a456-556642440000", "v": -123456789012345678901234567890}'
INSERT INTO t (k, da, de, do, du, f, ine, ti, ts) VALUES (2, 2147483648, 5, NaN, P1Y2M3DT4H, -Infinity, '2001:db8::1', 5, -1);
SELECT da, de, do, du, f, ine, ti, ts FROM t WHERE k = 2;
> da date | de decimal | do double | du duration | f float | ine inet | ti time | ts timestamp
> '1970-01-01' | 5 | NaN | 1y2mo3d4h | -Infinity | '2001:db8:0:0:0:0:0:1' | '00:00:00.000000005' | '1969-12-31T23:59:59.999Z'
SELECT JSON da, de, do, du, f, ine, ti, ts, a FROM t WHERE k = 2;
> [json] text
> '{"da": "1970-01-01", "de": 5, "do": null, "du": "1y2mo3d4h", "f": null, "ine": "2001:db8:0:0:0:0:0:1", "ti": "00:00:00.000000005", "ts": "1969-12-31 23:59:59.999Z", "a": null}'

-- Empty values are not null.
INSERT INTO t (k, a, bl, bi, ts, ine, de, u) VALUES (3, '', 0x, blobAsBigint(0x), '', '', blobAsDecimal(0x), blobAsUuid(0x));
SELECT a, bl, bi, ts, ine, de, u FROM t WHERE k = 3;
> a ascii | bl blob | bi bigint | ts timestamp | ine inet | de decimal | u uuid
> '' | 0x | '' | '' | '' | '' | ''
SELECT JSON a, bl FROM t WHERE k = 3;
> [json] text
> '{"a": "", "bl": "0x"}'
INSERT INTO t (k, s) VALUES (3, blobAsSmallint(0x));
> Invalid

-- Timestamps.
UPDATE t SET ts = '2011-02-03' WHERE k = 10;
UPDATE t SET ts = '2011-02-03T04:05Z' WHERE k = 11;
UPDATE t SET ts = '2011-02-03 04:05:06 -08:00' WHERE k = 12;
UPDATE t SET ts = '2011-02-03+02' WHERE k = 13;
UPDATE t SET ts = '2011-2-3 4:5:6' WHERE k = 14;
UPDATE t SET ts = '2011-02-03 04:05:06.1' WHERE k = 15;
UPDATE t SET ts = '2011-02-03 04:05:06.123456Z' WHERE k = 16;
UPDATE t SET ts = '2011-02-30' WHERE k = 17;
UPDATE t SET ts = '2011-02-03 04:05:06 UTC' WHERE k = 18;
UPDATE t SET ts = '1234' WHERE k = 19;
UPDATE t SET ts = '2011-02-03 04:05:06 PST' WHERE k = 20;
UPDATE t SET ts = '2011-02-03 04' WHERE k = 21;
> Invalid
SELECT k, ts FROM t WHERE k IN (10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21);
> k int | ts timestamp
> 10 | '2011-02-03T00:00:00.000Z'
> 11 | '2011-02-03T04:05:00.000Z'
> 12 | '2011-02-03T12:05:06.000Z'
> 13 | '2011-02-02T22:00:00.000Z'
> 14 | '2011-02-03T04:05:06.000Z'
> 15 | '2011-02-03T04:05:06.100Z'
> 16 | '2011-02-03T04:05:06.123Z'
> 17 | '2011-02-28T00:00:00.000Z'
> 18 | '2011-02-03T04:05:06.000Z'
> 19 | '1970-01-01T00:00:01.234Z'
> 20 | '2011-02-03T12:05:06.000Z'

-- Literals that do not fit.
UPDATE t SET a = 'é' WHERE k = 1;
> Invalid
UPDATE t SET ty = 128 WHERE k = 1;
> Invalid
UPDATE t SET bi = 1.0 WHERE k = 1;
> Invalid
UPDATE t SET bi = '1' WHERE k = 1;
> Invalid
UPDATE t SET te = 1 WHERE k = 1;
> Invalid
UPDATE t SET bl = 'ab' WHERE k = 1;
> Invalid
UPDATE t SET bl = 0xabc WHERE k = 1;
> Invalid
UPDATE t SET bo = 'true' WHERE k = 1;
> Invalid
UPDATE t SET da = '2023-02-29' WHERE k = 1;
> Invalid
UPDATE t SET da = '' WHERE k = 1;
> Invalid
UPDATE t SET ti = '24:00:00' WHERE k = 1;
> Invalid
UPDATE t SET ti = '12:00' WHERE k = 1;
> Invalid
UPDATE t SET ti = -1 WHERE k = 1;
> Invalid
UPDATE t SET de = NaN WHERE k = 1;
> Invalid
UPDATE t SET du = 1s1h WHERE k = 1;
> Invalid
UPDATE t SET du = 5 WHERE k = 1;
> Invalid
UPDATE t SET du = '1h' WHERE k = 1;
> Invalid
UPDATE t SET u = '123e4567-e89b-42d3-a456-556642440000' WHERE k = 1;
> Invalid
UPDATE t SET tu = 123e4567-e89b-42d3-a456-556642440000 WHERE k = 1;
> Invalid
UPDATE t SET ine = '1.2.3.256' WHERE k = 1;
> Invalid
UPDATE t SET bi = (int) 1 WHERE k = 1;
> Invalid
UPDATE t SET bl = (text) 'a' WHERE k = 1;
> Invalid
UPDATE t SET v = (int) 1, te = (ascii) 'b', ts = (bigint) 3 WHERE k = 1;
SELECT v, bl, te, ts, du FROM t WHERE k = 1;
> v varint | bl blob | te text | ts timestamp | du duration
> 1 | 0xcafe | 'b' | '1970-01-01T00:00:00.003Z' | 1y2mo25d5h6m7s8ms9us10ns

-- Order.
CREATE TABLE u (k int, c uuid, PRIMARY KEY (k, c));
UPDATE u SET c = 1 WHERE k = 1;
> Invalid
BEGIN BATCH
  INSERT INTO u (k, c) VALUES (1, ffffffff-0000-1000-8000-000000000000) INSERT INTO u (k, c) VALUES (1, 00000000-0001-1000-8000-000000000000)
  INSERT INTO u (k, c) VALUES (1, 00000000-0001-1000-7000-000000000000) INSERT INTO u (k, c) VALUES (1, 00000000-0000-4000-8000-000000000000)
  INSERT INTO u (k, c) VALUES (1, f0000000-0000-3000-8000-000000000000) INSERT INTO u (k, c) VALUES (1, blobAsUuid(0x))
  APPLY BATCH;
SELECT c FROM u;
> c uuid
> ''
> ffffffff-0000-1000-8000-000000000000
> 00000000-0001-1000-7000-000000000000
> 00000000-0001-1000-8000-000000000000
> f0000000-0000-3000-8000-000000000000
> 00000000-0000-4000-8000-000000000000
CREATE TABLE o (k int PRIMARY KEY, tu set<timeuuid>, do set<double>, v set<varint>, ine set<inet>, de set<decimal>, m map<decimal, int>);
INSERT INTO o (k, tu, do, v, ine, de, m) VALUES (1,
  {00000000-0001-1000-8000-000000000000, 00000000-0001-1000-7000-000000000000, 00000000-0001-1000-80ff-000000000000},
  {NaN, 0.0, -0.0, Infinity, -1e300}, {128, -129, 0, 99999999999999999999}, {'::1', '1.0.0.0', '0.0.0.0'}, {1.50, -10, 1e3, 0.001},
  {2.50: 1, 0.0: 2});
SELECT * FROM o;
> k int | de set<decimal> | do set<double> | ine set<inet> | m map<decimal, int> | tu set<timeuuid> | v set<varint>
> 1 | {-10, 0.001, 1.50, 1E+3} | {-1.0E300, -0.0, 0.0, Infinity, NaN} | {'0.0.0.0', '0:0:0:0:0:0:0:1', '1.0.0.0'} | {0.0: 2, 2.50: 1} | {00000000-0001-1000-80ff-000000000000, 00000000-0001-1000-8000-000000000000, 00000000-0001-1000-7000-000000000000} | {-129, 0, 128, 99999999999999999999}

-- Decimals that are equal are one key, and keep their digits.
CREATE TABLE d (k int, c decimal, v int, PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (c DESC);
INSERT INTO d (k, c, v) VALUES (1, 1.50, 1);
UPDATE d SET v = 2 WHERE k = 1 AND c = 1e2;
UPDATE d SET v = 3 WHERE k = 1 AND c = -0.010;
SELECT * FROM d;
> k int | c decimal | v int
> 1 | 1E+2 | 2
> 1 | 1.50 | 1
> 1 | -0.010 | 3
SELECT v FROM d WHERE k = 1 AND c = 1.5;
> v int
> 1
DELETE v FROM d WHERE k = 1 AND c = 100;
SELECT * FROM d;
> k int | c decimal | v int
> 1 | 1.50 | 1
> 1 | -0.010 | 3
