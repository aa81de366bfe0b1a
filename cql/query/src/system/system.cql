CREATE TABLE local (
    key text PRIMARY KEY, bootstrapped text, broadcast_address inet, broadcast_port int, cluster_name text,
    cql_version text, data_center text, firn_version text, gossip_generation int, host_id uuid,
    listen_address inet, listen_port int, native_protocol_version text, partitioner text, rack text,
    release_version text, rpc_address inet, rpc_port int, schema_version uuid, tokens set<text>,
    truncated_at map<uuid, blob>
) WITH comment = 'this node';

CREATE TABLE peers (
    peer inet PRIMARY KEY, data_center text, host_id uuid, preferred_ip inet, rack text, release_version text,
    rpc_address inet, schema_version uuid, tokens set<text>
) WITH comment = 'the other nodes, for drivers that know no ports';

CREATE TABLE peers_v2 (
    peer inet, peer_port int, data_center text, host_id uuid, native_address inet, native_port int,
    preferred_ip inet, preferred_port int, rack text, release_version text, schema_version uuid,
    tokens set<text>,
    PRIMARY KEY (peer, peer_port)
) WITH comment = 'the other nodes';

CREATE TABLE size_estimates (
    keyspace_name text, table_name text, range_start text, range_end text, mean_partition_size bigint,
    partitions_count bigint,
    PRIMARY KEY (keyspace_name, table_name, range_start, range_end)
) WITH comment = 'about how much flushed data each primary range of this node holds';

CREATE TABLE table_estimates (
    keyspace_name text, table_name text, range_type text, range_start text, range_end text,
    mean_partition_size bigint, partitions_count bigint,
    PRIMARY KEY (keyspace_name, table_name, range_type, range_start, range_end)
) WITH comment = 'as size_estimates, for the whole ring and for the ring of this datacenter';

CREATE TABLE "IndexInfo" (
    table_name text, index_name text, value blob,
    PRIMARY KEY (table_name, index_name)
) WITH comment = 'the indexes that can be queried, by keyspace';
