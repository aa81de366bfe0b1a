-- The tiering option.
CREATE TABLE t (k int PRIMARY KEY, v int) WITH tiering = {'saving_target': 0.6};
ALTER TABLE t WITH tiering = {'saving_target': 0.6, 'data_chunks': 4, 'parity_chunks': 2, 'cold_after_seconds': 3600};
ALTER TABLE t WITH tiering = {'saving_target': 60};
> Config: 'saving_target' in tiering is the share of disk to save, at least 0 and below 1 (0.6 saves 60%), not '60'
ALTER TABLE t WITH tiering = {'saving_target': 'NaN'};
> Config: 'saving_target' in tiering is the share of disk to save, at least 0 and below 1 (0.6 saves 60%), not 'NaN'
ALTER TABLE t WITH tiering = {'savings_target': 0.6};
> Config: unknown tiering option 'savings_target'; did you mean 'saving_target'?
ALTER TABLE t WITH tiering = {'data_chunks': 0};
> Config: 'data_chunks' in tiering must be a whole number from 1 to 248, not '0'
ALTER TABLE t WITH tiering = {'parity_chunks': 9};
> Config: 'parity_chunks' in tiering must be a whole number from 1 to 8, not '9'
ALTER TABLE t WITH tiering = {'cold_after_seconds': '1h'};
> Config: 'cold_after_seconds' in tiering must be a whole number from 0 to 4294967295, not '1h'
ALTER TABLE t WITH tiering = 0.6;
> Syntax: tiering takes a map, such as {'key': 'value'}
ALTER TABLE t WITH teiring = {};
> Syntax: unknown table option 'teiring'; did you mean 'tiering'?
ALTER TABLE t WITH tiering = {};

-- What Firn refuses.
ALTER TABLE t WITH cdc = true;
> Config: change data capture (cdc) is not supported
CREATE CUSTOM INDEX ON t (v) USING 'org.apache.cassandra.index.sasi.SASIIndex';
> Invalid: SASI indexes are not supported; use USING 'sai'
INSERT INTO system.local (key) VALUES ('x');
> Unauthorized: system is a system keyspace, and cannot be changed
CREATE TABLE u (k int PRIMARY KEY) WITH COMPACT STORAGE;
> Invalid: COMPACT STORAGE is not supported
CREATE TABLE u (k int PRIMARY KEY, v text MASKED WITH DEFAULT);
> Invalid: masked columns are not supported; call a mask function in the SELECT instead
CREATE MATERIALIZED VIEW w AS SELECT * FROM t WHERE v IS NOT NULL PRIMARY KEY (v, k);
> Invalid: CREATE MATERIALIZED VIEW is not supported: Firn has no materialized views
CREATE FUNCTION f (a int) CALLED ON NULL INPUT RETURNS int LANGUAGE java AS 'return a;';
> Invalid: CREATE FUNCTION is not supported: Firn has no user-defined functions
CREATE TRIGGER g ON t USING 'Class';
> Invalid: CREATE TRIGGER is not supported: Firn has no triggers
CREATE ROLE r;
> Unauthorized: roles need a login, and so `authenticator: PasswordAuthenticator`
SELECT * FROM t ORDER BY v ANN OF [1.0] LIMIT 1;
> Invalid: vector search (ANN OF) is not supported

-- Messages say what to do next.
SELECT * FROM t WHERE v = 1;
> Invalid: this query may read far more than it returns, because v is not in the primary key, and no index serves its restriction; to run it anyway, use ALLOW FILTERING
SELECT * FROM t WHERE k = 'a';
> Invalid: 'a' is not a value for k, which has type int
SELECT w FROM t;
> Invalid: table cql_script_options.t has no column w
UPDATE t SET v = 1 WHERE v = 2;
> Invalid: a write must name the whole partition key (k)
INSERT INTO t (k) VALUES (1);
SELECT (decimal) 1e2000000000 + 1 FROM t;
> FunctionFailure: decimal + int failed: cannot compute with 1E+2000000000: its exponent is beyond 100000
