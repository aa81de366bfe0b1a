-- Types come before those that use them, and names are ordered without regard to case.
CREATE TYPE zone (id int, "Name" text);
CREATE TYPE area (zones frozen<list<frozen<zone>>>);
CREATE TABLE "Wide" (k int, l text, c int, d date, z int STATIC, s set<int> STATIC, a list<int>, x tuple<int, text>,
  u zone, v vector<float, 2>, PRIMARY KEY ((k, l), c, d))
  WITH CLUSTERING ORDER BY (c DESC, d ASC) AND bloom_filter_fp_chance = 0.0001 AND comment = 'it''s'
  AND compression = {'enabled': false};
CREATE TABLE indexed (k int PRIMARY KEY, v text, m map<int, int>, s set<int>, f frozen<list<int>>, "W" int);
CREATE INDEX ON indexed (s);
CREATE INDEX ON indexed (full(f));
CREATE INDEX ON indexed ("W");
CREATE INDEX ON indexed (keys(m)) USING 'sai';
CREATE CUSTOM INDEX folded ON indexed (v) USING 'StorageAttachedIndex' WITH OPTIONS = {'case_sensitive': 'false'};
DESCRIBE TABLES;
> keyspace_name text | type text | name text
> 'cql_script_describe' | 'table' | 'indexed'
> 'cql_script_describe' | 'table' | '"Wide"'
DESCRIBE TYPES;
> keyspace_name text | type text | name text
> 'cql_script_describe' | 'type' | 'area'
> 'cql_script_describe' | 'type' | 'zone'
DESCRIBE FUNCTIONS;
> keyspace_name text | type text | name text
DESCRIBE AGGREGATES;
> keyspace_name text | type text | name text
DESCRIBE TYPE area;
> keyspace_name text | type text | name text | create_statement text
> 'cql_script_describe' | 'type' | 'area' | 'CREATE TYPE cql_script_describe.area (\n    zones frozen<list<frozen<zone>>>\n);'
DESCRIBE TABLE "Wide";
> keyspace_name text | type text | name text | create_statement text
> 'cql_script_describe' | 'table' | '"Wide"' | 'CREATE TABLE cql_script_describe."Wide" (\n    k int,\n    l text,\n    c int,\n    d date,\n    z int static,\n    s set<int> static,\n    v vector<float, 2>,\n    x frozen<tuple<int, text>>,\n    a list<int>,\n    u zone,\n    PRIMARY KEY ((k, l), c, d)\n) WITH CLUSTERING ORDER BY (c DESC, d ASC)\n    AND additional_write_policy = ''99p''\n    AND allow_auto_snapshot = true\n    AND bloom_filter_fp_chance = 1.0E-4\n    AND caching = {''keys'': ''ALL'', ''rows_per_partition'': ''NONE''}\n    AND cdc = false\n    AND comment = ''it''''s''\n    AND compaction = {''class'': ''org.apache.cassandra.db.compaction.SizeTieredCompactionStrategy'', ''max_threshold'': ''32'', ''min_threshold'': ''4''}\n    AND compression = {''enabled'': ''false''}\n    AND memtable = ''default''\n    AND crc_check_chance = 1.0\n    AND default_time_to_live = 0\n    AND extensions = {}\n    AND gc_grace_seconds = 864000\n    AND incremental_backups = true\n    AND max_index_interval = 2048\n    AND memtable_flush_period_in_ms = 0\n    AND min_index_interval = 128\n    AND read_repair = ''BLOCKING''\n    AND speculative_retry = ''99p'';'
DESCRIBE indexed;
> keyspace_name text | type text | name text | create_statement text
> 'cql_script_describe' | 'table' | 'indexed' | 'CREATE TABLE cql_script_describe.indexed (\n    k int PRIMARY KEY,\n    "W" int,\n    f frozen<list<int>>,\n    v text,\n    m map<int, int>,\n    s set<int>\n) WITH additional_write_policy = ''99p''\n    AND allow_auto_snapshot = true\n    AND bloom_filter_fp_chance = 0.01\n    AND caching = {''keys'': ''ALL'', ''rows_per_partition'': ''NONE''}\n    AND cdc = false\n    AND comment = ''''\n    AND compaction = {''class'': ''org.apache.cassandra.db.compaction.SizeTieredCompactionStrategy'', ''max_threshold'': ''32'', ''min_threshold'': ''4''}\n    AND compression = {''chunk_length_in_kb'': ''16'', ''class'': ''org.apache.cassandra.io.compress.LZ4Compressor''}\n    AND memtable = ''default''\n    AND crc_check_chance = 1.0\n    AND default_time_to_live = 0\n    AND extensions = {}\n    AND gc_grace_seconds = 864000\n    AND incremental_backups = true\n    AND max_index_interval = 2048\n    AND memtable_flush_period_in_ms = 0\n    AND min_index_interval = 128\n    AND read_repair = ''BLOCKING''\n    AND speculative_retry = ''99p'';'
> 'cql_script_describe' | 'index' | 'folded' | 'CREATE CUSTOM INDEX folded ON cql_script_describe.indexed (v) USING ''StorageAttachedIndex'' WITH OPTIONS = {''case_sensitive'': ''false''};'
> 'cql_script_describe' | 'index' | 'indexed_f_idx' | 'CREATE INDEX indexed_f_idx ON cql_script_describe.indexed (full(f));'
> 'cql_script_describe' | 'index' | 'indexed_m_idx' | 'CREATE CUSTOM INDEX indexed_m_idx ON cql_script_describe.indexed (keys(m)) USING ''sai'';'
> 'cql_script_describe' | 'index' | 'indexed_s_idx' | 'CREATE INDEX indexed_s_idx ON cql_script_describe.indexed (values(s));'
> 'cql_script_describe' | 'index' | '"indexed_W_idx"' | 'CREATE INDEX "indexed_W_idx" ON cql_script_describe.indexed ("W");'
DESCRIBE folded;
> keyspace_name text | type text | name text | create_statement text
> 'cql_script_describe' | 'index' | 'folded' | 'CREATE CUSTOM INDEX folded ON cql_script_describe.indexed (v) USING ''StorageAttachedIndex'' WITH OPTIONS = {''case_sensitive'': ''false''};'
DESCRIBE INDEX indexed_s_idx;
> keyspace_name text | type text | name text | create_statement text
> 'cql_script_describe' | 'index' | 'indexed_s_idx' | 'CREATE INDEX indexed_s_idx ON cql_script_describe.indexed (values(s));'
DESCRIBE ONLY KEYSPACE system;
> keyspace_name text | type text | name text | create_statement text
> 'system' | 'keyspace' | 'system' | 'CREATE KEYSPACE system WITH replication = {''class'': ''LocalStrategy''}  AND durable_writes = true;'
DESCRIBE absent;
> Invalid
DESCRIBE KEYSPACE absent;
> Invalid
DESCRIBE TABLE folded;
> Invalid
DESCRIBE INDEX indexed;
> Invalid
DESCRIBE TYPE absent;
> Invalid
DESCRIBE FUNCTION absent;
> Invalid
DESCRIBE MATERIALIZED VIEW absent;
> Invalid
SELECT table_name, index_name, kind, options FROM system_schema.indexes WHERE keyspace_name = 'cql_script_describe';
> table_name text | index_name text | kind text | options map<text, text>
> 'indexed' | 'folded' | 'CUSTOM' | {'case_sensitive': 'false', 'class_name': 'StorageAttachedIndex', 'target': 'v'}
> 'indexed' | 'indexed_W_idx' | 'COMPOSITES' | {'target': '"W"'}
> 'indexed' | 'indexed_f_idx' | 'COMPOSITES' | {'target': 'full(f)'}
> 'indexed' | 'indexed_m_idx' | 'CUSTOM' | {'class_name': 'sai', 'target': 'keys(m)'}
> 'indexed' | 'indexed_s_idx' | 'COMPOSITES' | {'target': 'values(s)'}

-- The system tables have Cassandra's columns.
SELECT table_name, column_name, kind, position, type FROM system_schema.columns WHERE keyspace_name = 'system_schema';
> table_name text | column_name text | kind text | position int | type text
> 'aggregates' | 'aggregate_name' | 'clustering' | 0 | 'text'
> 'aggregates' | 'argument_types' | 'clustering' | 1 | 'frozen<list<text>>'
> 'aggregates' | 'final_func' | 'regular' | -1 | 'text'
> 'aggregates' | 'initcond' | 'regular' | -1 | 'text'
> 'aggregates' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'aggregates' | 'return_type' | 'regular' | -1 | 'text'
> 'aggregates' | 'state_func' | 'regular' | -1 | 'text'
> 'aggregates' | 'state_type' | 'regular' | -1 | 'text'
> 'column_masks' | 'column_name' | 'clustering' | 1 | 'text'
> 'column_masks' | 'function_argument_nulls' | 'regular' | -1 | 'frozen<list<boolean>>'
> 'column_masks' | 'function_argument_types' | 'regular' | -1 | 'frozen<list<text>>'
> 'column_masks' | 'function_argument_values' | 'regular' | -1 | 'frozen<list<text>>'
> 'column_masks' | 'function_keyspace' | 'regular' | -1 | 'text'
> 'column_masks' | 'function_name' | 'regular' | -1 | 'text'
> 'column_masks' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'column_masks' | 'table_name' | 'clustering' | 0 | 'text'
> 'columns' | 'clustering_order' | 'regular' | -1 | 'text'
> 'columns' | 'column_name' | 'clustering' | 1 | 'text'
> 'columns' | 'column_name_bytes' | 'regular' | -1 | 'blob'
> 'columns' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'columns' | 'kind' | 'regular' | -1 | 'text'
> 'columns' | 'position' | 'regular' | -1 | 'int'
> 'columns' | 'table_name' | 'clustering' | 0 | 'text'
> 'columns' | 'type' | 'regular' | -1 | 'text'
> 'dropped_columns' | 'column_name' | 'clustering' | 1 | 'text'
> 'dropped_columns' | 'dropped_time' | 'regular' | -1 | 'timestamp'
> 'dropped_columns' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'dropped_columns' | 'kind' | 'regular' | -1 | 'text'
> 'dropped_columns' | 'table_name' | 'clustering' | 0 | 'text'
> 'dropped_columns' | 'type' | 'regular' | -1 | 'text'
> 'functions' | 'argument_names' | 'regular' | -1 | 'frozen<list<text>>'
> 'functions' | 'argument_types' | 'clustering' | 1 | 'frozen<list<text>>'
> 'functions' | 'body' | 'regular' | -1 | 'text'
> 'functions' | 'called_on_null_input' | 'regular' | -1 | 'boolean'
> 'functions' | 'function_name' | 'clustering' | 0 | 'text'
> 'functions' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'functions' | 'language' | 'regular' | -1 | 'text'
> 'functions' | 'return_type' | 'regular' | -1 | 'text'
> 'indexes' | 'index_name' | 'clustering' | 1 | 'text'
> 'indexes' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'indexes' | 'kind' | 'regular' | -1 | 'text'
> 'indexes' | 'options' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'indexes' | 'table_name' | 'clustering' | 0 | 'text'
> 'keyspaces' | 'durable_writes' | 'regular' | -1 | 'boolean'
> 'keyspaces' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'keyspaces' | 'replication' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'tables' | 'additional_write_policy' | 'regular' | -1 | 'text'
> 'tables' | 'allow_auto_snapshot' | 'regular' | -1 | 'boolean'
> 'tables' | 'bloom_filter_fp_chance' | 'regular' | -1 | 'double'
> 'tables' | 'caching' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'tables' | 'cdc' | 'regular' | -1 | 'boolean'
> 'tables' | 'comment' | 'regular' | -1 | 'text'
> 'tables' | 'compaction' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'tables' | 'compression' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'tables' | 'crc_check_chance' | 'regular' | -1 | 'double'
> 'tables' | 'dclocal_read_repair_chance' | 'regular' | -1 | 'double'
> 'tables' | 'default_time_to_live' | 'regular' | -1 | 'int'
> 'tables' | 'extensions' | 'regular' | -1 | 'frozen<map<text, blob>>'
> 'tables' | 'flags' | 'regular' | -1 | 'frozen<set<text>>'
> 'tables' | 'gc_grace_seconds' | 'regular' | -1 | 'int'
> 'tables' | 'id' | 'regular' | -1 | 'uuid'
> 'tables' | 'incremental_backups' | 'regular' | -1 | 'boolean'
> 'tables' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'tables' | 'max_index_interval' | 'regular' | -1 | 'int'
> 'tables' | 'memtable' | 'regular' | -1 | 'text'
> 'tables' | 'memtable_flush_period_in_ms' | 'regular' | -1 | 'int'
> 'tables' | 'min_index_interval' | 'regular' | -1 | 'int'
> 'tables' | 'read_repair' | 'regular' | -1 | 'text'
> 'tables' | 'read_repair_chance' | 'regular' | -1 | 'double'
> 'tables' | 'speculative_retry' | 'regular' | -1 | 'text'
> 'tables' | 'table_name' | 'clustering' | 0 | 'text'
> 'triggers' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'triggers' | 'options' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'triggers' | 'table_name' | 'clustering' | 0 | 'text'
> 'triggers' | 'trigger_name' | 'clustering' | 1 | 'text'
> 'types' | 'field_names' | 'regular' | -1 | 'frozen<list<text>>'
> 'types' | 'field_types' | 'regular' | -1 | 'frozen<list<text>>'
> 'types' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'types' | 'type_name' | 'clustering' | 0 | 'text'
> 'views' | 'additional_write_policy' | 'regular' | -1 | 'text'
> 'views' | 'allow_auto_snapshot' | 'regular' | -1 | 'boolean'
> 'views' | 'base_table_id' | 'regular' | -1 | 'uuid'
> 'views' | 'base_table_name' | 'regular' | -1 | 'text'
> 'views' | 'bloom_filter_fp_chance' | 'regular' | -1 | 'double'
> 'views' | 'caching' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'views' | 'cdc' | 'regular' | -1 | 'boolean'
> 'views' | 'comment' | 'regular' | -1 | 'text'
> 'views' | 'compaction' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'views' | 'compression' | 'regular' | -1 | 'frozen<map<text, text>>'
> 'views' | 'crc_check_chance' | 'regular' | -1 | 'double'
> 'views' | 'dclocal_read_repair_chance' | 'regular' | -1 | 'double'
> 'views' | 'default_time_to_live' | 'regular' | -1 | 'int'
> 'views' | 'extensions' | 'regular' | -1 | 'frozen<map<text, blob>>'
> 'views' | 'gc_grace_seconds' | 'regular' | -1 | 'int'
> 'views' | 'id' | 'regular' | -1 | 'uuid'
> 'views' | 'include_all_columns' | 'regular' | -1 | 'boolean'
> 'views' | 'incremental_backups' | 'regular' | -1 | 'boolean'
> 'views' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'views' | 'max_index_interval' | 'regular' | -1 | 'int'
> 'views' | 'memtable' | 'regular' | -1 | 'text'
> 'views' | 'memtable_flush_period_in_ms' | 'regular' | -1 | 'int'
> 'views' | 'min_index_interval' | 'regular' | -1 | 'int'
> 'views' | 'read_repair' | 'regular' | -1 | 'text'
> 'views' | 'read_repair_chance' | 'regular' | -1 | 'double'
> 'views' | 'speculative_retry' | 'regular' | -1 | 'text'
> 'views' | 'view_name' | 'clustering' | 0 | 'text'
> 'views' | 'where_clause' | 'regular' | -1 | 'text'
SELECT table_name, column_name, kind, position, type FROM system_schema.columns WHERE keyspace_name = 'system'
  AND table_name IN ('peers', 'peers_v2', 'size_estimates', 'table_estimates', 'IndexInfo');
> table_name text | column_name text | kind text | position int | type text
> 'IndexInfo' | 'index_name' | 'clustering' | 0 | 'text'
> 'IndexInfo' | 'table_name' | 'partition_key' | 0 | 'text'
> 'IndexInfo' | 'value' | 'regular' | -1 | 'blob'
> 'peers' | 'data_center' | 'regular' | -1 | 'text'
> 'peers' | 'host_id' | 'regular' | -1 | 'uuid'
> 'peers' | 'peer' | 'partition_key' | 0 | 'inet'
> 'peers' | 'preferred_ip' | 'regular' | -1 | 'inet'
> 'peers' | 'rack' | 'regular' | -1 | 'text'
> 'peers' | 'release_version' | 'regular' | -1 | 'text'
> 'peers' | 'rpc_address' | 'regular' | -1 | 'inet'
> 'peers' | 'schema_version' | 'regular' | -1 | 'uuid'
> 'peers' | 'tokens' | 'regular' | -1 | 'set<text>'
> 'peers_v2' | 'data_center' | 'regular' | -1 | 'text'
> 'peers_v2' | 'host_id' | 'regular' | -1 | 'uuid'
> 'peers_v2' | 'native_address' | 'regular' | -1 | 'inet'
> 'peers_v2' | 'native_port' | 'regular' | -1 | 'int'
> 'peers_v2' | 'peer' | 'partition_key' | 0 | 'inet'
> 'peers_v2' | 'peer_port' | 'clustering' | 0 | 'int'
> 'peers_v2' | 'preferred_ip' | 'regular' | -1 | 'inet'
> 'peers_v2' | 'preferred_port' | 'regular' | -1 | 'int'
> 'peers_v2' | 'rack' | 'regular' | -1 | 'text'
> 'peers_v2' | 'release_version' | 'regular' | -1 | 'text'
> 'peers_v2' | 'schema_version' | 'regular' | -1 | 'uuid'
> 'peers_v2' | 'tokens' | 'regular' | -1 | 'set<text>'
> 'size_estimates' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'size_estimates' | 'mean_partition_size' | 'regular' | -1 | 'bigint'
> 'size_estimates' | 'partitions_count' | 'regular' | -1 | 'bigint'
> 'size_estimates' | 'range_end' | 'clustering' | 2 | 'text'
> 'size_estimates' | 'range_start' | 'clustering' | 1 | 'text'
> 'size_estimates' | 'table_name' | 'clustering' | 0 | 'text'
> 'table_estimates' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'table_estimates' | 'mean_partition_size' | 'regular' | -1 | 'bigint'
> 'table_estimates' | 'partitions_count' | 'regular' | -1 | 'bigint'
> 'table_estimates' | 'range_end' | 'clustering' | 3 | 'text'
> 'table_estimates' | 'range_start' | 'clustering' | 2 | 'text'
> 'table_estimates' | 'range_type' | 'clustering' | 1 | 'text'
> 'table_estimates' | 'table_name' | 'clustering' | 0 | 'text'
SELECT table_name, column_name, kind, position, type FROM system_virtual_schema.columns
  WHERE keyspace_name = 'system_virtual_schema';
> table_name text | column_name text | kind text | position int | type text
> 'columns' | 'clustering_order' | 'regular' | -1 | 'text'
> 'columns' | 'column_name' | 'clustering' | 1 | 'text'
> 'columns' | 'column_name_bytes' | 'regular' | -1 | 'blob'
> 'columns' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'columns' | 'kind' | 'regular' | -1 | 'text'
> 'columns' | 'position' | 'regular' | -1 | 'int'
> 'columns' | 'table_name' | 'clustering' | 0 | 'text'
> 'columns' | 'type' | 'regular' | -1 | 'text'
> 'keyspaces' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'tables' | 'comment' | 'regular' | -1 | 'text'
> 'tables' | 'keyspace_name' | 'partition_key' | 0 | 'text'
> 'tables' | 'table_name' | 'clustering' | 0 | 'text'
