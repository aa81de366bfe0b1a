-- Keyspaces.
CREATE KEYSPACE cql_script_schema WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1};
> AlreadyExists
CREATE KEYSPACE IF NOT EXISTS cql_script_schema WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1};
CREATE KEYSPACE cql_script_other WITH durable_writes = true;
> Invalid
CREATE KEYSPACE cql_script_other WITH replication = {'replication_factor': 1};
> Config
CREATE KEYSPACE cql_script_other WITH replication = {'class': 'Nothing'};
> Config
CREATE KEYSPACE cql_script_other WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 'x'};
> Config
CREATE KEYSPACE cql_script_other WITH replication = {'class': 'SimpleStrategy', 'datacenter1': 1};
> Config
CREATE KEYSPACE cql_script_other WITH replication = {'class': 'NetworkTopologyStrategy', 'nowhere': 1};
> Config
CREATE KEYSPACE cql_script_other WITH replication = {'class': 'SimpleStrategy'} AND colour = 1;
> Syntax
CREATE KEYSPACE "cql script" WITH replication = {'class': 'SimpleStrategy'};
> Invalid
CREATE KEYSPACE cql_script_other WITH replication = {'class': 'NetworkTopologyStrategy', 'replication_factor': 2};
ALTER KEYSPACE cql_script_other WITH durable_writes = false;
SELECT * FROM system_schema.keyspaces WHERE keyspace_name = 'cql_script_other';
> keyspace_name text | durable_writes boolean | replication map<text, text>
> 'cql_script_other' | false | {'class': 'org.apache.cassandra.locator.NetworkTopologyStrategy', 'datacenter1': '2'}
DROP KEYSPACE cql_script_other;
DROP KEYSPACE cql_script_other;
> Invalid
DROP KEYSPACE IF EXISTS cql_script_other;
ALTER KEYSPACE IF EXISTS cql_script_other WITH durable_writes = false;
USE cql_script_other;
> Invalid
DROP KEYSPACE system;
> Unauthorized
DROP TABLE system.local;
> Unauthorized

-- Tables.
CREATE TABLE "Mixed" ("Key" int PRIMARY KEY, /* a comment */ v int);
CREATE TABLE "Mixed" (k int PRIMARY KEY);
> AlreadyExists
SELECT * FROM mixed;
> Invalid
SELECT * FROM "Mixed";
> Key int | v int
CREATE TABLE "a-b" (k int PRIMARY KEY);
> Config
CREATE TABLE cql_script_other.t (k int PRIMARY KEY);
> Invalid
CREATE TABLE t (k int);
> Invalid
CREATE TABLE t (k int PRIMARY KEY, v int PRIMARY KEY);
> Invalid
CREATE TABLE t (k int PRIMARY KEY, k text);
> Invalid
CREATE TABLE t (k int, PRIMARY KEY (k, c));
> Invalid
CREATE TABLE t (k int, PRIMARY KEY (k, k));
> Invalid
CREATE TABLE t (k list<int> PRIMARY KEY);
> Invalid
CREATE TABLE t (k duration PRIMARY KEY);
> Invalid
CREATE TABLE t (k int PRIMARY KEY, s int STATIC);
> Invalid
CREATE TABLE t (k int PRIMARY KEY, v frozen<int>);
> Syntax
CREATE TABLE t (k int PRIMARY KEY, v list<list<int>>);
> Invalid
CREATE TABLE t (k int PRIMARY KEY, v set<duration>);
> Invalid
CREATE TABLE t (k int PRIMARY KEY, v nothing);
> Invalid
CREATE TABLE t (k int, c int, d int, PRIMARY KEY (k, c, d)) WITH CLUSTERING ORDER BY (d ASC, c DESC);
> Invalid
CREATE TABLE t (k int, c int, v int, PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (v ASC);
> Invalid

-- Columns.
CREATE TABLE t (k int, c int, b int, PRIMARY KEY (k, c));
INSERT INTO t (k, c, b) VALUES (1, 1, 1);
UPDATE t SET b = 2 WHERE k = 1 AND c = 2;
ALTER TABLE t ADD (a text, z int STATIC, y tuple<int, list<int>>);
ALTER TABLE t ADD IF NOT EXISTS b text;
ALTER TABLE t RENAME c TO d;
SELECT * FROM t;
> k int | d int | z int | a text | b int | y tuple<int, list<int>>
> 1 | 1 | null | null | 1 | null
> 1 | 2 | null | null | 2 | null
ALTER TABLE t DROP b;
SELECT * FROM t;
> k int | d int | z int | a text | y tuple<int, list<int>>
> 1 | 1 | null | null | null
ALTER TABLE t ADD b text;
> Invalid
ALTER TABLE t ADD b int STATIC;
> Invalid
ALTER TABLE t ADD b int;
SELECT * FROM t;
> k int | d int | z int | a text | b int | y tuple<int, list<int>>
> 1 | 1 | null | null | null | null
SELECT column_name, kind, type FROM system_schema.columns WHERE keyspace_name = 'cql_script_schema' AND table_name = 't';
> column_name text | kind text | type text
> 'a' | 'regular' | 'text'
> 'b' | 'regular' | 'int'
> 'd' | 'clustering' | 'int'
> 'k' | 'partition_key' | 'int'
> 'y' | 'regular' | 'frozen<tuple<int, frozen<list<int>>>>'
> 'z' | 'static' | 'int'
ALTER TABLE t ADD a int;
> Invalid
ALTER TABLE t ADD n counter;
> Config
ALTER TABLE t DROP k;
> Invalid
ALTER TABLE t DROP nothing;
> Invalid
ALTER TABLE t DROP IF EXISTS nothing;
ALTER TABLE t RENAME a TO e;
> Invalid
ALTER TABLE t RENAME d TO a;
> Invalid
ALTER TABLE t ALTER a TYPE blob;
> Invalid
ALTER TABLE IF EXISTS nothing ADD a int;

-- Options.
ALTER TABLE t WITH comment = 'hello' AND caching = {'rows_per_partition': 10} AND speculative_retry = '99.5PERCENTILE'
  AND additional_write_policy = 'min(10ms, 90p)' AND read_repair = 'none' AND crc_check_chance = 0.5
  AND compaction = {'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 4}
  AND compression = {'class': 'ZstdCompressor', 'compression_level': 5};
SELECT comment, caching, speculative_retry, additional_write_policy, read_repair, crc_check_chance, compaction, compression,
  bloom_filter_fp_chance FROM system_schema.tables WHERE keyspace_name = 'cql_script_schema' AND table_name = 't';
> comment text | caching map<text, text> | speculative_retry text | additional_write_policy text | read_repair text | crc_check_chance double | compaction map<text, text> | compression map<text, text> | bloom_filter_fp_chance double
> 'hello' | {'keys': 'NONE', 'rows_per_partition': '10'} | '99.5p' | 'MIN(90p,10ms)' | 'NONE' | 0.5 | {'class': 'org.apache.cassandra.db.compaction.LeveledCompactionStrategy', 'max_threshold': '32', 'min_threshold': '4', 'sstable_size_in_mb': '4'} | {'chunk_length_in_kb': '16', 'class': 'org.apache.cassandra.io.compress.ZstdCompressor', 'compression_level': '5'} | 0.01
CREATE TABLE leveled (k int PRIMARY KEY) WITH compaction = {'class': 'LeveledCompactionStrategy'} AND compression = {'enabled': false};
CREATE TABLE unified (k int PRIMARY KEY) WITH compaction = {'class': 'UnifiedCompactionStrategy'} AND compression = {};
CREATE TABLE windowed (k int PRIMARY KEY) WITH compaction = {'class': 'TimeWindowCompactionStrategy', 'compaction_window_size': 1}
  AND speculative_retry = '50ms' AND compression = {'chunk_length_in_kb': 4, 'class': 'SnappyCompressor', 'enabled': true};
SELECT table_name, compaction, compression, bloom_filter_fp_chance, speculative_retry FROM system_schema.tables
  WHERE keyspace_name = 'cql_script_schema' AND table_name > 'Mixed';
> table_name text | compaction map<text, text> | compression map<text, text> | bloom_filter_fp_chance double | speculative_retry text
> 'leveled' | {'class': 'org.apache.cassandra.db.compaction.LeveledCompactionStrategy', 'max_threshold': '32', 'min_threshold': '4'} | {'enabled': 'false'} | 0.1 | '99p'
> 't' | {'class': 'org.apache.cassandra.db.compaction.LeveledCompactionStrategy', 'max_threshold': '32', 'min_threshold': '4', 'sstable_size_in_mb': '4'} | {'chunk_length_in_kb': '16', 'class': 'org.apache.cassandra.io.compress.ZstdCompressor', 'compression_level': '5'} | 0.01 | '99.5p'
> 'unified' | {'class': 'org.apache.cassandra.db.compaction.UnifiedCompactionStrategy'} | {'enabled': 'false'} | 0.01 | '99p'
> 'windowed' | {'class': 'org.apache.cassandra.db.compaction.TimeWindowCompactionStrategy', 'compaction_window_size': '1', 'max_threshold': '32', 'min_threshold': '4'} | {'chunk_length_in_kb': '4', 'class': 'org.apache.cassandra.io.compress.SnappyCompressor'} | 0.01 | '50ms'
ALTER TABLE t WITH colour = 1;
> Syntax
ALTER TABLE t WITH gc_grace_seconds = -1;
> Config
ALTER TABLE t WITH gc_grace_seconds = 'soon';
> Syntax
ALTER TABLE t WITH default_time_to_live = 630720001;
> Config
ALTER TABLE t WITH bloom_filter_fp_chance = 0;
> Config
ALTER TABLE t WITH min_index_interval = 4096;
> Config
ALTER TABLE t WITH compaction = 'fast';
> Syntax
ALTER TABLE t WITH compaction = {'min_threshold': 4};
> Config
ALTER TABLE t WITH compaction = {'class': 'SizeTieredCompactionStrategy', 'fanout_size': 4};
> Config
ALTER TABLE t WITH compaction = {'class': 'SizeTieredCompactionStrategy', 'min_threshold': 40};
> Config
ALTER TABLE t WITH compression = {'chunk_length_in_kb': 4};
> Config
ALTER TABLE t WITH compression = {'class': 'LZ4Compressor', 'chunk_length_in_kb': 3};
> Config
ALTER TABLE t WITH compression = {'class': 'LZ4Compressor', 'enabled': false};
> Config
ALTER TABLE t WITH caching = {'keys': 'some'};
> Config
ALTER TABLE t WITH speculative_retry = 'often';
> Config
ALTER TABLE t WITH dclocal_read_repair_chance = 0;
> Syntax
ALTER TABLE t WITH read_repair_chance = 0.1;
> Syntax

-- A table that is dropped and created again starts empty.
DROP TABLE t;
DROP TABLE t;
> Invalid
DROP TABLE IF EXISTS t;
CREATE TABLE t (k int PRIMARY KEY);
SELECT * FROM t;
> k int
DROP INDEX IF EXISTS nothing;
DROP INDEX nothing;
> Invalid
DROP MATERIALIZED VIEW IF EXISTS nothing;

-- A column that is dropped with a timestamp comes back with its later values.
CREATE TYPE spot (x int);
CREATE TABLE timed (k int, c int, v int, n int, place frozen<spot>, PRIMARY KEY (k, c));
UPDATE timed USING TIMESTAMP 10 SET v = 1 WHERE k = 1 AND c = 1;
UPDATE timed USING TIMESTAMP 30 SET v = 3 WHERE k = 1 AND c = 3;
ALTER TABLE timed DROP (v, n, place) USING TIMESTAMP 20;
ALTER TABLE timed ADD v int;
UPDATE timed USING TIMESTAMP 20 SET v = 2 WHERE k = 1 AND c = 2;
SELECT * FROM timed;
> k int | c int | v int
> 1 | 3 | 3
ALTER TABLE timed ADD n varint;
> Invalid
ALTER TABLE timed ADD place frozen<spot>;
> Invalid
ALTER TABLE timed ADD places set<frozen<spot>>;
ALTER TABLE timed DROP places;
ALTER TABLE timed ADD places set<frozen<spot>>;
