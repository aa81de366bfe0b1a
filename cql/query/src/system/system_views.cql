CREATE TABLE settings (name text PRIMARY KEY, value text) WITH comment = 'the settings of this node, without secrets';

CREATE TABLE clients (
    address inet, port int, connection_stage text, driver_name text, driver_version text, keyspace_name text,
    protocol_version int, request_count bigint, ssl_enabled boolean, username text,
    PRIMARY KEY (address, port)
) WITH comment = 'the CQL connections of this node';

CREATE TABLE tiering (
    keyspace_name text, table_name text, saving_target double, saving double, replicated_bytes bigint,
    sealed_bytes bigint, parity_bytes bigint, parity_log_bytes bigint, cold_bytes bigint, stripes bigint,
    degraded_stripes bigint, note text,
    PRIMARY KEY (keyspace_name, table_name)
) WITH comment = 'what each table has replicated, sealed and offloaded, in the whole cluster';
