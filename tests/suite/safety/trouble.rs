//! Trouble is seen, and gives no secret away.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;
use tokio::net::TcpStream;

use crate::harness::{PROGRAM, TestCluster, eventually, http};
use crate::tiering::rows::{create, sealed_cluster, write};

#[tokio::test]
async fn no_counter_falls_while_a_node_hangs_or_is_down() {
    let (mut cluster, _) = sealed_cluster(0.6, 100).await;
    let before = cluster.status()["counters"].clone();
    let has_not_fallen = |now: &Value| {
        before.as_object().unwrap().iter().all(|(name, count)| now[name].as_u64() >= count.as_u64())
    };
    assert!(before["parity_bytes_computed"].as_u64() > Some(0));
    cluster.nodes[1..].iter().for_each(|node| node.signal(Signal::STOP).unwrap());
    let metrics =
        http(TcpStream::connect(cluster.nodes[0].endpoints.admin).await.unwrap(), "GET /metrics", "").await;
    assert!(metrics.starts_with("HTTP/1.1 200"), "{metrics}");
    cluster.nodes[1..].iter_mut().for_each(|node| node.kill());
    assert!(has_not_fallen(&cluster.status()["counters"]));
    cluster.start().await.unwrap();
    assert!(has_not_fallen(&cluster.status()["counters"]));
}

#[tokio::test]
async fn a_machine_without_ca_certificates_is_told_so_at_the_start() {
    let cluster = TestCluster::new(1);
    let (empty, mut serve) = (cluster.directory.path().join("cold"), Command::new(PROGRAM));
    serve.args([
        "serve",
        "--supervised",
        "--cold-store=s3://bucket",
        "--listen",
        &cluster.nodes[0].endpoints.cql.ip().to_string(),
    ]);
    serve.arg(r#"--set=cold_store_options={"endpoint": "https://127.0.0.1:1", "access_key_id": "a", "secret_access_key": "b"}"#);
    serve.arg("--data-dir").arg(&cluster.nodes[0].directory);
    serve.env("SSL_CERT_DIR", &empty).env("SSL_CERT_FILE", "/dev/null");
    let mut node = serve.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    eventually("the node ends", async || node.try_wait().unwrap().is_some()).await;
    let output = node.wait_with_output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("install the CA certificates"), "{output:?}");
}

#[tokio::test]
async fn a_store_that_quotes_its_requests_shows_no_secret() {
    let store = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = store.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in store.incoming().flatten() {
            let mut request = [0; 4096];
            let length = stream.read(&mut request).unwrap_or(0);
            let head = String::from_utf8_lossy(&request[..length])
                .lines()
                .filter(|it| it.contains("token"))
                .collect::<String>();
            let _ = write!(
                stream,
                "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{head}",
                head.len()
            );
        }
    });
    let mut cluster = TestCluster::new(1);
    cluster.set("cold_store", "s3://bucket");
    let keys =
        r#""access_key_id": "name", "secret_access_key": "s3cr3t-key", "session_token": "s3cr3t-token""#;
    cluster.set("cold_store_options", &format!(r#"{{"endpoint": "http://{endpoint}", {keys}}}"#));
    cluster.start().await.unwrap();
    write(&create(&cluster, "{'saving_target': 0.9, 'cold_after_seconds': 0}").await, 0..20, 0).await;
    eventually("status tells of the store", async || {
        cluster.status()["tables"][0]["note"].to_string().contains("cold store failed")
    })
    .await;
    let told =
        format!("{} {}", cluster.status(), std::fs::read_to_string(cluster.nodes[0].log_path()).unwrap());
    assert!(told.contains("refuses") && !told.contains("s3cr3t"), "{told}");
}
