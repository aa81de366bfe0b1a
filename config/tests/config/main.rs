//! Settings as users write them.

use std::time::Duration;

use firn_config::{CommitlogSync, Error, Loaded, Settings, Sources};

fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()
}

fn load_all(file: &[u8], environment: &[(&str, &str)], flags: &[(&str, &str)]) -> Result<Loaded, Error> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("firn.yaml");
    std::fs::write(&path, file).unwrap();
    Sources { file: Some(path), environment: pairs(environment), flags: pairs(flags) }.load()
}

fn load(file: impl AsRef<[u8]>) -> Settings {
    load_all(file.as_ref(), &[], &[]).unwrap().settings
}

#[track_caller]
fn assert_refused(file: &str, words: &str) {
    let message = load_all(file.as_bytes(), &[], &[]).unwrap_err().to_string();
    assert!(message.contains(words), "`{file}` gave: {message}");
}

#[test]
fn an_empty_file_gives_the_defaults() {
    for file in ["", "# nothing\n", "---\n", "num_tokens:\n"] {
        assert_eq!(load(file), Settings::default());
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = b"rack: file\ndatacenter: file\ncluster_name: file\n";
    let environment = [("FIRN_RACK", "variable"), ("FIRN_DATACENTER", "variable"), ("RACK", "other")];
    let settings = load_all(file, &environment, &[("rack", "flag")]).unwrap().settings;
    assert_eq!([settings.rack, settings.datacenter, settings.cluster_name], ["flag", "variable", "file"]);
}

#[test]
fn units_are_cassandras() {
    let settings = load(
        "write_request_timeout: 3s\nread_request_timeout_in_ms: 250\nfile_cache_size: 1GiB\n\
         memtable_heap_space_in_mb: 64\nstream_throughput_outbound: 24MiB/s\ncommitlog_sync: Batch\n",
    );
    assert_eq!(settings.write_request_timeout, Duration::from_secs(3));
    assert_eq!(settings.read_request_timeout, Duration::from_millis(250));
    assert_eq!((settings.file_cache_size, settings.memtable_heap_space), (1 << 30, 64 << 20));
    assert_eq!(settings.stream_throughput_outbound, 24 << 20);
    assert_eq!(settings.commitlog_sync, CommitlogSync::Batch);
}

#[test]
fn names_keep_their_spelling() {
    let settings = load("rack: 01\ndatacenter: no\ncluster_name: 1.10\n");
    assert_eq!([settings.rack, settings.datacenter, settings.cluster_name], ["01", "no", "1.10"]);
}

#[test]
fn encodings_line_ends_and_quotes_do_not_matter() {
    let text = "cluster_name: Zürich\r\nstorage_port: \"7001\"\r\ndefault_saving_target: '0.6'\r\n";
    let expected = Settings {
        cluster_name: "Zürich".into(),
        storage_port: 7001,
        default_saving_target: Some(0.6),
        ..Settings::default()
    };
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        assert_eq!(load(&text), expected);
        assert_eq!(load(Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))), expected);
        assert_eq!(load(Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes))), expected);
    }
    let message = load_all(b"rack: a\ncluster_name: Z\xfcrich\n", &[], &[]).unwrap_err().to_string();
    assert!(message.contains("line 2 is not UTF-8"), "{message}");
}

#[test]
fn seeds_take_the_storage_port_unless_they_name_one() {
    let expected =
        ["10.0.0.1:7001", "10.0.0.2:7002", "[::1]:7001", "[::2]:9"].map(|seed| seed.parse().unwrap());
    assert_eq!(load("storage_port: 7001\nseeds: '10.0.0.1, 10.0.0.2:7002,::1,[::2]:9'").seeds, expected);
    assert_eq!(load("storage_port: 7001\nseeds: [10.0.0.1, '10.0.0.2:7002']").seeds, expected[..2]);
}

#[test]
fn one_cold_store_option_can_be_set_alone() {
    let file = b"cold_store: s3://bucket/prefix\ncold_store_options: {region: here, endpoint: there}\n";
    let environment = [("FIRN_COLD_STORE_OPTIONS__ACCESS_KEY_ID", "007")];
    let loaded = load_all(file, &environment, &[("cold_store_options.region", "far")]).unwrap();
    let expected = pairs(&[("access_key_id", "007"), ("endpoint", "there"), ("region", "far")]);
    assert_eq!(Vec::from_iter(loaded.settings.cold_store_options), expected);
}

#[test]
fn a_cassandra_file_loads_with_one_notice() {
    let file = b"
cluster_name: 'Shop'
num_tokens: 16
concurrent_reads: 32
key_cache_size:
authenticator: {class_name: org.apache.cassandra.auth.AllowAllAuthenticator}
partitioner: org.apache.cassandra.dht.Murmur3Partitioner
seed_provider:
  - class_name: org.apache.cassandra.locator.SimpleSeedProvider
    parameters:
      - seeds: \"127.0.0.1:7000\"
listen_address: localhost
rpc_address: localhost
client_encryption_options: {enabled: false, keystore: conf/.keystore}
";
    let Loaded { settings, notices } = load_all(file, &[], &[("listen_address", "127.0.0.2")]).unwrap();
    assert_eq!((settings.cluster_name.as_str(), settings.num_tokens), ("Shop", 16));
    assert_eq!(settings.seeds, ["127.0.0.1:7000".parse().unwrap()]);
    assert_eq!(settings.cql_address(), "127.0.0.2:9042".parse().unwrap());
    let expected =
        "these Cassandra settings have no meaning in Firn: concurrent_reads, key_cache_size, partitioner";
    assert_eq!(notices, [expected]);
}

#[test]
fn security_that_cannot_be_given_is_refused() {
    assert_refused("authenticator: MutualTlsAuthenticator", "or PasswordAuthenticator");
    assert_refused(
        "authorizer: {class_name: CassandraAuthorizer}",
        "need `authenticator: PasswordAuthenticator`",
    );
    assert_refused("network_authorizer: CassandraNetworkAuthorizer", "only AllowAllNetworkAuthorizer");
    assert_refused("client_encryption_options: {enabled: true}", "`keystore` is missing");
    assert_refused("client_encryption_options: {enable: true, keystore: a}", "cannot honour `enable`");
    assert_refused(
        "client_encryption_options: {enabled: true, keystore: a, cipher_suites: [b]}",
        "cannot honour",
    );
    assert_refused(
        "server_encryption_options: {internode_encryption: all, keystore: a}",
        "`truststore` is missing",
    );
    assert_refused("server_encryption_options: {internode_encryption: dc}", "none or all");
    assert!(load_all(b"", &[], &[("client_encryption_options.enabled", "true")]).is_err());
}

#[test]
fn mistakes_name_their_cause() {
    assert_refused("clustr_name: x", "did you mean `cluster_name`?");
    assert_refused("saving_target: 0.5", "did you mean `default_saving_target`?");
    assert_refused("write_request_timeout: 2000", "with a unit");
    assert_refused("file_cache_size: 1GB", "with a unit");
    assert_refused("storage_port: 70000", "from 1 to 65535");
    assert_refused("default_saving_target: 60", "such as 0.6");
    assert_refused("cold_store: /mnt/cold", "file:///absolute/path");
    assert_refused("listen_address: 0.0.0.0", "broadcast_address");
    assert_refused("admin_port: 7000", "storage_port and admin_port");
    assert_refused("request_timeout: 1s\nrequest_timeout_in_ms: 5", "sets the same thing");
    assert_refused("rack: a\nrack: b", "duplicate");
    assert_refused("rack:\u{a0}a\ndatacenter: b", "line 1 has a no-break space");
    assert_refused("just words", "name: value");
}

#[test]
fn a_misspelt_variable_is_an_error_and_an_unrelated_one_a_notice() {
    let message = load_all(b"", &[("FIRN_SEEDZ", "10.0.0.1")], &[]).unwrap_err().to_string();
    assert!(message.contains("FIRN_SEEDZ") && message.contains("`seeds`"), "{message}");
    let loaded = load_all(b"", &[("FIRN_SERVICE_HOST", "10.0.0.1"), ("FIRN_LOG", "debug")], &[]).unwrap();
    assert_eq!(loaded.notices, ["the variable FIRN_SERVICE_HOST names no setting"]);
}

#[test]
fn off_loopback_nodes_must_know_each_other_unless_that_is_waived() {
    let (public, tls) = (
        "listen_address: 10.0.0.1\n",
        "server_encryption_options: {keystore: a, truststore: b, internode_encryption: all",
    );
    assert_refused(public, "allow_unauthenticated_internode");
    assert_refused(&format!("{public}{tls}, optional: true}}"), "allow_unauthenticated_internode");
    assert!(load(format!("{public}{tls}}}")).server_encryption_options.unwrap().is_enabled);
    assert!(load(format!("{public}allow_unauthenticated_internode: true")).allow_unauthenticated_internode);
}

#[test]
fn an_error_names_its_file_and_line() {
    assert_refused(
        "# storage_port: 1\r\nrack: storage_port\r\n\r\n'storage_port': none\r\n",
        "firn.yaml, line 4)",
    );
    assert_refused("cold_store_options:\n  rak: a\nrak: b", "firn.yaml, line 3)");
    assert_refused("rack: a\nseeds: [b\nnum_tokens: 1", "line");
}

#[test]
fn no_secret_is_shown() {
    let file = b"authenticator: PasswordAuthenticator\ncold_store: s3://b\ncold_store_options: {region: eu, session_token: hush}";
    let settings = load_all(file, &[("FIRN_ADMIN_TOKEN", "[hush")], &[("superuser_password", "{hush")])
        .unwrap()
        .settings;
    assert_eq!(settings.superuser_password.as_ref().unwrap().reveal(), "{hush");
    let shown = format!("{:?}", settings.shown());
    assert!(!shown.contains("hush"), "{shown}");
    assert!(
        ["region: eu", "128MiB/s", "\"3h\"", "PasswordAuthenticator"].iter().all(|part| shown.contains(part))
    );
    for file in [
        "cold_store: s3://key:hush@bucket",
        "admin_token: [hush]",
        "admin_token: 'hush",
        "admin_token: *hush",
    ] {
        assert!(!load_all(file.as_bytes(), &[], &[]).unwrap_err().to_string().contains("hush"), "{file}");
    }
}
