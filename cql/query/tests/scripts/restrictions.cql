-- WHERE, ORDER BY and LIMIT.
CREATE TABLE t (a int, b text, c int, d int, v int, PRIMARY KEY ((a, b), c, d)) WITH CLUSTERING ORDER BY (c DESC, d ASC);
UPDATE t SET v = 0 WHERE a IN (1, 2) AND b = 'x' AND c IN (1, 2, 3) AND d IN (1, 2);
UPDATE t SET v = 1 WHERE a = 1 AND b IN ('', 'y') AND c = 2 AND d = 5;
SELECT token(a, b), a, b, c, d FROM t;
> system.token(a, b) bigint | a int | b text | c int | d int
> -6115126023624040605 | 1 | '' | 2 | 5
> -4208019290763983148 | 2 | 'x' | 3 | 1
> -4208019290763983148 | 2 | 'x' | 3 | 2
> -4208019290763983148 | 2 | 'x' | 2 | 1
> -4208019290763983148 | 2 | 'x' | 2 | 2
> -4208019290763983148 | 2 | 'x' | 1 | 1
> -4208019290763983148 | 2 | 'x' | 1 | 2
> 746584927563629270 | 1 | 'x' | 3 | 1
> 746584927563629270 | 1 | 'x' | 3 | 2
> 746584927563629270 | 1 | 'x' | 2 | 1
> 746584927563629270 | 1 | 'x' | 2 | 2
> 746584927563629270 | 1 | 'x' | 1 | 1
> 746584927563629270 | 1 | 'x' | 1 | 2
> 1001999129483229833 | 1 | 'y' | 2 | 5
SELECT a, b, c, d FROM t WHERE a IN (2, 1, 2) AND b IN ('y', 'x') AND c = 2;
> a int | b text | c int | d int
> 1 | 'x' | 2 | 1
> 1 | 'x' | 2 | 2
> 1 | 'y' | 2 | 5
> 2 | 'x' | 2 | 1
> 2 | 'x' | 2 | 2
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND c >= 2;
> c int | d int
> 3 | 1
> 3 | 2
> 2 | 1
> 2 | 2
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND c IN (1, 3) AND d > 1;
> c int | d int
> 3 | 2
> 1 | 2
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND c > 1 AND c < 2;
> c int | d int
SELECT c, d FROM t WHERE a IN () AND b = 'x';
> c int | d int

-- Tuples compare by value, whatever the clustering order.
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (c, d) > (2, 1);
> c int | d int
> 3 | 1
> 3 | 2
> 2 | 2
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (c, d) >= (1, 2) AND (c, d) < (3, 2) ORDER BY c ASC;
> c int | d int
> 1 | 2
> 2 | 2
> 2 | 1
> 3 | 1
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (c, d) <= (2, 1) AND c > 1;
> c int | d int
> 2 | 1
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (c, d) IN ((1, 1), (3, 2), (1, 1));
> c int | d int
> 3 | 2
> 1 | 1
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (d, c) > (1, 1);
> Invalid
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (c, d) > (1);
> Invalid
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND (c, d) > (1, null);
> Invalid
SELECT c, d FROM t WHERE (a, b) = (1, 'x');
> Invalid

-- Tokens.
SELECT DISTINCT a, b FROM t WHERE token(a, b) > token(1, 'x');
> a int | b text
> 1 | 'y'
SELECT DISTINCT a, b FROM t WHERE token(a, b) >= token(1, 'x') AND token(a, b) <= token(1, 'x');
> a int | b text
> 1 | 'x'
SELECT DISTINCT a, b FROM t WHERE token(a, b) = token(2, 'x');
> a int | b text
> 2 | 'x'
SELECT DISTINCT a, b FROM t WHERE token(a, b) > 0 AND token(a, b) <= -9223372036854775808;
> a int | b text
> 1 | 'x'
> 1 | 'y'
SELECT DISTINCT a, b FROM t WHERE token(a, b) > 5 AND token(a, b) < -5;
> a int | b text
SELECT DISTINCT a, b FROM t WHERE token(a, b) > 0 AND a IN (1, 2) AND b = 'x';
> a int | b text
> 1 | 'x'
SELECT * FROM t WHERE token(b, a) > 0;
> Invalid
SELECT * FROM t WHERE token(a, b) > 0 AND token(a, b) > 1;
> Invalid

-- Order and limits.
SELECT c, d FROM t WHERE a = 1 AND b = 'x' ORDER BY c ASC, d DESC LIMIT 3;
> c int | d int
> 1 | 2
> 1 | 1
> 2 | 2
SELECT c, d FROM t WHERE a = 1 AND b = 'x' AND c = 2 ORDER BY d DESC;
> c int | d int
> 2 | 2
> 2 | 1
SELECT a, b, c, d FROM t WHERE a IN (1, 2) AND b IN ('x', 'y') ORDER BY c ASC, d DESC LIMIT 7;
> a int | b text | c int | d int
> 1 | 'x' | 1 | 2
> 2 | 'x' | 1 | 2
> 1 | 'x' | 1 | 1
> 2 | 'x' | 1 | 1
> 1 | 'y' | 2 | 5
> 1 | 'x' | 2 | 2
> 2 | 'x' | 2 | 2
SELECT a, b, c, d FROM t PER PARTITION LIMIT 2;
> a int | b text | c int | d int
> 1 | '' | 2 | 5
> 2 | 'x' | 3 | 1
> 2 | 'x' | 3 | 2
> 1 | 'x' | 3 | 1
> 1 | 'x' | 3 | 2
> 1 | 'y' | 2 | 5
SELECT a, b, c, d FROM t PER PARTITION LIMIT 3 LIMIT 5;
> a int | b text | c int | d int
> 1 | '' | 2 | 5
> 2 | 'x' | 3 | 1
> 2 | 'x' | 3 | 2
> 2 | 'x' | 2 | 1
> 1 | 'x' | 3 | 1
SELECT * FROM t WHERE a = 1 AND b = 'x' ORDER BY c ASC, d ASC;
> Invalid
SELECT * FROM t WHERE a = 1 AND b = 'x' ORDER BY d;
> Invalid
SELECT * FROM t WHERE a = 1 AND b = 'x' ORDER BY v;
> Invalid
SELECT * FROM t ORDER BY c;
> Invalid
SELECT * FROM t LIMIT 0;
> Invalid

-- Filters.
SELECT * FROM t WHERE v = 1;
> Invalid
SELECT * FROM t WHERE a = 1;
> Invalid
SELECT * FROM t WHERE c = 1;
> Invalid
SELECT * FROM t WHERE a = 1 AND b = 'x' AND d = 1;
> Invalid
SELECT * FROM t WHERE a = 1 AND b = 'x' AND c > 1 AND d = 1;
> Invalid
SELECT * FROM t WHERE v IN (1, 7) ALLOW FILTERING;
> a int | b text | c int | d int | v int
> 1 | '' | 2 | 5 | 1
> 1 | 'y' | 2 | 5 | 1
SELECT * FROM t WHERE a > 1 AND d = 2 LIMIT 2 ALLOW FILTERING;
> a int | b text | c int | d int | v int
> 2 | 'x' | 3 | 2 | 0
> 2 | 'x' | 2 | 2 | 0
SELECT * FROM t WHERE c = 2 AND d < 5 AND b >= 'x' PER PARTITION LIMIT 1 ALLOW FILTERING;
> a int | b text | c int | d int | v int
> 2 | 'x' | 2 | 1 | 0
> 1 | 'x' | 2 | 1 | 0
SELECT * FROM t WHERE a = 2 AND b = 'x' AND c > 1 AND (d) = (1) ALLOW FILTERING;
> a int | b text | c int | d int | v int
> 2 | 'x' | 3 | 1 | 0
> 2 | 'x' | 2 | 1 | 0
SELECT * FROM t WHERE a = 2 AND b = 'x' AND (d) > (1) ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE v = 1 AND v = 1 ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE v != 1 ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE v = null ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE v CONTAINS 1 ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE b LIKE 'x%' ALLOW FILTERING;
> Invalid
SELECT * FROM t WHERE v IS NOT NULL ALLOW FILTERING;
> Invalid
SELECT DISTINCT a FROM t;
> Invalid
SELECT DISTINCT a, b, c FROM t;
> Invalid
SELECT DISTINCT a, b FROM t WHERE v = 1 ALLOW FILTERING;
> Invalid

-- What YCSB and the drivers send.
CREATE TABLE usertable (y_id varchar PRIMARY KEY, field0 varchar, field1 varchar);
INSERT INTO usertable (y_id, field0, field1) VALUES ('user1', 'a', 'b');
UPDATE usertable SET field1 = 'c' WHERE y_id = 'user2';
SELECT * FROM usertable WHERE y_id = 'user1' LIMIT 1;
> y_id text | field0 text | field1 text
> 'user1' | 'a' | 'b'
SELECT * FROM usertable WHERE token(y_id) >= token('user2') LIMIT 10;
> y_id text | field0 text | field1 text
> 'user2' | null | 'c'
> 'user1' | 'a' | 'b'
SELECT key, partitioner FROM system.local WHERE key = 'local';
> key text | partitioner text
> 'local' | 'org.apache.cassandra.dht.Murmur3Partitioner'
SELECT column_name, kind, position, clustering_order, type FROM system_schema.columns
  WHERE keyspace_name IN ('cql_script_restrictions') AND table_name = 't';
> column_name text | kind text | position int | clustering_order text | type text
> 'a' | 'partition_key' | 0 | 'none' | 'int'
> 'b' | 'partition_key' | 1 | 'none' | 'text'
> 'c' | 'clustering' | 0 | 'desc' | 'int'
> 'd' | 'clustering' | 1 | 'asc' | 'int'
> 'v' | 'regular' | -1 | 'none' | 'int'
