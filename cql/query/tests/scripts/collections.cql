-- Lists, sets, maps, tuples and user types.
CREATE TABLE t (k int PRIMARY KEY, l list<text>, s set<int>, m map<int, text>, f frozen<map<int, set<int>>>);
INSERT INTO t (k, l, s, m, f) VALUES (1, ['b', 'c'], {3, 1, 3}, {2: 'b', 1: 'a'}, {2: {2, 1}, 1: {}});
INSERT INTO t (k, l, s, m, f) VALUES (2, [], {}, {}, {});
SELECT * FROM t;
> k int | f map<int, set<int>> | l list<text> | m map<int, text> | s set<int>
> 1 | {1: {}, 2: {1, 2}} | ['b', 'c'] | {1: 'a', 2: 'b'} | {1, 3}
> 2 | {} | null | null | null
UPDATE t SET l = l + ['d', 'b'], s = s + {2}, m = m + {3: 'c'} WHERE k = 1;
UPDATE t SET l = ['y', 'z'] + l, s -= {1, 9}, m = m - {1} WHERE k = 1;
UPDATE t SET l = ['x'] + l, m[4] = 'd', m[2] = null WHERE k = 1;
SELECT l, s, m FROM t WHERE k = 1;
> l list<text> | s set<int> | m map<int, text>
> ['x', 'y', 'z', 'b', 'c', 'd', 'b'] | {2, 3} | {3: 'c', 4: 'd'}
UPDATE t SET l = l - ['b'], l[1] = 'Y' WHERE k = 1;
DELETE l[0], s[2], m[3] FROM t WHERE k = 1;
SELECT l, s, m FROM t WHERE k = 1;
> l list<text> | s set<int> | m map<int, text>
> ['Y', 'z', 'c', 'd'] | {3} | {4: 'd'}
SELECT m[4], m[5], s[3], f[2], f[2][1], f[..1], f[5..], m[0..9], s[4..] FROM t;
> m[4] text | m[5] text | s[3] int | f[2] set<int> | f[2][1] int | f[..1] map<int, set<int>> | f[5..] map<int, set<int>> | m[0..9] map<int, text> | s[4..] set<int>
> 'd' | null | 3 | {1, 2} | 1 | {1: {}} | {} | {4: 'd'} | null
> null | null | null | null | null | {} | {} | null | null
SELECT k FROM t WHERE l CONTAINS 'z' AND s CONTAINS 3 AND m CONTAINS KEY 4 AND m CONTAINS 'd' AND m[4] = 'd' ALLOW FILTERING;
> k int
> 1
SELECT k FROM t WHERE f CONTAINS {1, 2} ALLOW FILTERING;
> k int
> 1
SELECT k FROM t WHERE f < {0: {}} ALLOW FILTERING;
> k int
> 2
SELECT JSON * FROM t;
> [json] text
> '{"k": 1, "f": {"1": [], "2": [1, 2]}, "l": ["Y", "z", "c", "d"], "m": {"4": "d"}, "s": [3]}'
> '{"k": 2, "f": {}, "l": null, "m": null, "s": null}'

-- Each element has a timestamp.
UPDATE t USING TIMESTAMP 5 SET m = {1: 'a'}, f = {1: {1}} WHERE k = 3;
UPDATE t USING TIMESTAMP 7 SET m[2] = 'b' WHERE k = 3;
UPDATE t USING TIMESTAMP 5 SET m = {3: 'c'} WHERE k = 3;
SELECT m, writetime(m), maxwritetime(m), writetime(m[2]), writetime(m[2..]), writetime(m[9]), ttl(m), writetime(f), writetime(f[1]),
  writetime(f[2]), writetime(s) FROM t WHERE k = 3;
> m map<int, text> | writetime(m) list<bigint> | maxwritetime(m) bigint | writetime(m[2]) bigint | writetime(m[2..]) list<bigint> | writetime(m[9]) bigint | ttl(m) list<int> | writetime(f) bigint | writetime(f[1]) bigint | writetime(f[2]) bigint | writetime(s) list<bigint>
> {1: 'a', 2: 'b', 3: 'c'} | [5, 7, 5] | 7 | 7 | [7, 5] | null | [null, null, null] | 5 | 5 | null | null
DELETE m FROM t USING TIMESTAMP 5 WHERE k = 3;
SELECT m FROM t WHERE k = 3;
> m map<int, text>
> {2: 'b'}

UPDATE t SET l[9] = 'a' WHERE k = 1;
> Invalid
UPDATE t SET l[0] = 'a' WHERE k = 2;
> Invalid
DELETE l[0] FROM t WHERE k = 2;
> Invalid
UPDATE t SET l = [null] WHERE k = 1;
> Invalid
UPDATE t SET m[null] = 'a' WHERE k = 1;
> Invalid
UPDATE t SET s[1] = 1 WHERE k = 1;
> Invalid
UPDATE t SET s = [1] WHERE k = 1;
> Invalid
UPDATE t SET s = {1} + s WHERE k = 1;
> Invalid
UPDATE t SET f = f + {3: {}} WHERE k = 1;
> Invalid
UPDATE t SET s = s + null, l = l - null WHERE k = 1;
SELECT l[0] FROM t;
> Invalid
SELECT * FROM t WHERE s = {3} ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE f[1] = {} ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE s CONTAINS KEY 1 ALLOW FILTERING;
> Invalid

-- Frozen values as keys.
CREATE TABLE keyed (k frozen<set<int>>, c tuple<int, text>, d frozen<list<int>>, PRIMARY KEY (k, c, d));
BEGIN BATCH
  INSERT INTO keyed (k, c, d) VALUES ({2, 1}, (1, 'a'), [1, 2]) INSERT INTO keyed (k, c, d) VALUES ({1, 2}, (1, 'a'), [1])
  INSERT INTO keyed (k, c, d) VALUES ({1, 2}, (1, null), []) INSERT INTO keyed (k, c, d) VALUES ({1, 2}, (null, 'z'), [-1])
  APPLY BATCH;
SELECT * FROM keyed;
> k set<int> | c tuple<int, text> | d list<int>
> {1, 2} | (null, 'z') | [-1]
> {1, 2} | (1, null) | []
> {1, 2} | (1, 'a') | [1]
> {1, 2} | (1, 'a') | [1, 2]
SELECT * FROM keyed WHERE k = {1, 2} AND c > (1);
> k set<int> | c tuple<int, text> | d list<int>
> {1, 2} | (1, 'a') | [1]
> {1, 2} | (1, 'a') | [1, 2]
SELECT * FROM keyed WHERE k CONTAINS 1 AND d CONTAINS 2 ALLOW FILTERING;
> k set<int> | c tuple<int, text> | d list<int>
> {1, 2} | (1, 'a') | [1, 2]
INSERT INTO keyed (k, c, d) VALUES ({1}, (1, 'a', 2), []);
> Invalid

-- User types.
CREATE TYPE point (x int, "Y" text);
CREATE TYPE shape (name text, corners list<frozen<point>>);
CREATE TABLE u (k int, c frozen<point>, p point, s frozen<shape>, PRIMARY KEY (k, c));
INSERT INTO u (k, c, p, s) VALUES (1, {x: 1}, {x: 1, "Y": 'a'}, {corners: [{x: 2}]});
UPDATE u USING TIMESTAMP 3 SET p."Y" = 'b' WHERE k = 1 AND c = {"Y": 'only'};
SELECT c, p, p.x, s.corners, s.name FROM u;
> c point | p point | p.x int | s.corners list<point> | s.name text
> {x: null, "Y": 'only'} | {x: null, "Y": 'b'} | null | null | null
> {x: 1, "Y": null} | {x: 1, "Y": 'a'} | 1 | [{x: 2, "Y": null}] | null
SELECT writetime(p), writetime(p."Y") FROM u LIMIT 1;
> writetime(p) list<bigint> | writetime(p.Y) bigint
> [null, 3] | 3
ALTER TYPE point ADD z int;
ALTER TYPE point RENAME x TO w;
UPDATE u SET p.z = 9 WHERE k = 1 AND c = {w: 1};
DELETE p.w FROM u WHERE k = 1 AND c = {w: 1};
SELECT * FROM u;
> k int | c point | p point | s shape
> 1 | {w: null, "Y": 'only', z: null} | {w: null, "Y": 'b', z: null} | null
> 1 | {w: 1, "Y": null, z: null} | {w: null, "Y": 'a', z: 9} | {name: null, corners: [{w: 2, "Y": null, z: null}]}
SELECT JSON * FROM u;
> [json] text
> '{"k": 1, "c": {"w": null, "\"Y\"": "only", "z": null}, "p": {"w": null, "\"Y\"": "b", "z": null}, "s": null}'
> '{"k": 1, "c": {"w": 1, "\"Y\"": null, "z": null}, "p": {"w": null, "\"Y\"": "a", "z": 9}, "s": {"name": null, "corners": [{"w": 2, "\"Y\"": null, "z": null}]}}'
UPDATE u SET p = {q: 1} WHERE k = 1 AND c = {w: 1};
> Invalid
UPDATE u SET p = [1] WHERE k = 1 AND c = {w: 1};
> Invalid
UPDATE u SET s.name = 'a' WHERE k = 1 AND c = {w: 1};
> Invalid
SELECT p.q FROM u;
> Invalid
SELECT * FROM u WHERE p = {w: 1} ALLOW FILTERING;
> Invalid
DROP TYPE point;
> Invalid
ALTER TYPE point ADD again frozen<shape>;
> Invalid
ALTER TYPE point ADD z text;
> Invalid
ALTER TYPE point ADD d duration;
ALTER TYPE point ADD l list<int>;
CREATE TABLE bad (k int PRIMARY KEY, s shape);
> Invalid
CREATE TYPE bad (p point);
> Invalid
CREATE TYPE point (x int);
> Invalid

-- JSON.
INSERT INTO u JSON '{"k": 2, "C": {"w": "5", "\"Y\"": "a"}, "s": "{\"corners\": []}"}';
INSERT INTO u JSON '{"k": 2, "c": {"w": 5, "\"Y\"": "a"}, "p": {"z": 1}}' DEFAULT UNSET;
SELECT * FROM u WHERE k = 2;
> k int | c point | p point | s shape
> 2 | {w: 5, "Y": 'a', z: null, d: null, l: null} | {w: null, "Y": null, z: 1, d: null, l: null} | {name: null, corners: []}
INSERT INTO t JSON '{"k": 1, "m": {"7": "a\n"}, "f": {"1": [2, 1]}}';
UPDATE t SET s = from_json('[5]') WHERE k = fromJson('1');
SELECT to_json(m), l, s, f FROM t WHERE k = 1;
> system.to_json(m) text | l list<text> | s set<int> | f map<int, set<int>>
> '{"7": "a\n"}' | null | {5} | {1: {1, 2}}
INSERT INTO t JSON '{"l": []}';
> Invalid
INSERT INTO t JSON '{"k": 1, "x": 1}';
> Invalid
INSERT INTO t JSON '{"k": 1.5}';
> Invalid
INSERT INTO t JSON '{"k": 1, "l": [1]}';
> Invalid
INSERT INTO t JSON '{"k": 1, "l": [null]}';
> Invalid
INSERT INTO t JSON '{"k": 1';
> Invalid
INSERT INTO t JSON 'null';
> Invalid
UPDATE t SET s = from_json('"a"') WHERE k = 1;
> FunctionFailure
UPDATE t SET s = from_json('[') WHERE k = 1;
> FunctionFailure
SELECT from_json('1') FROM t;
> Invalid
SELECT (point) {w: 1} FROM u LIMIT 1;
> (cql_script_collections.point){w: 1} point
> {w: 1, "Y": null, z: null, d: null, l: null}

-- The operations of one statement see each other.
UPDATE t SET l = ['a', 'b', 'c'] WHERE k = 4;
DELETE l[0], l[0] FROM t WHERE k = 4;
UPDATE t SET l = l + ['d'], l[1] = 'e' WHERE k = 4;
SELECT l FROM t WHERE k = 4;
> l list<text>
> ['c', 'e']

-- A tuple can be written as a string.
INSERT INTO keyed (k, c, d) VALUES ({9}, '@:a\:b', []);
INSERT INTO keyed (k, c, d) VALUES ({9}, '1:a:b', []);
> Invalid
SELECT c FROM keyed WHERE k = {9};
> c tuple<int, text>
> (null, 'a:b')
UPDATE u SET p.z = 1, p.z = 2 WHERE k = 1 AND c = {w: 1};
> Syntax

-- A static list gets its elements once for each row that is named.
CREATE TABLE each (k int, c int, l list<int> STATIC, v int, PRIMARY KEY (k, c));
UPDATE each SET l = [1, 2], v = 0 WHERE k = 1 AND c IN (1, 2);
SELECT DISTINCT k, l FROM each;
> k int | l list<int>
> 1 | [1, 2, 1, 2]

-- Of two values with one timestamp the greater wins, under a decimal key too.
CREATE TABLE ties (k int PRIMARY KEY, m map<decimal, text>);
UPDATE ties USING TIMESTAMP 1 SET m[1.50] = 'b' WHERE k = 1;
UPDATE ties USING TIMESTAMP 1 SET m[1.50] = 'aaa' WHERE k = 1;
SELECT m FROM ties;
> m map<decimal, text>
> {1.50: 'b'}
