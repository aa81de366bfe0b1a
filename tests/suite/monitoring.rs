//! Metrics, `system_views`, the log and the status page, and who may see them.

use scylla::client::session::Session;
use scylla::statement::Statement;
use serde_json::Value;
use tokio::net::TcpStream;

use crate::harness::{TestCluster, create_table, eventually, http, refusal, run};

async fn ask(cluster: &TestCluster, request: &str, headers: &str) -> String {
    http(TcpStream::connect(cluster.nodes[0].endpoints.admin).await.unwrap(), request, headers).await
}

async fn json(session: &Session, cql: &str) -> Vec<Value> {
    let mut statement = Statement::new(cql.replace("SELECT", "SELECT JSON"));
    statement.set_consistency(scylla::statement::Consistency::One);
    let rows = session.query_unpaged(statement, ()).await.unwrap().into_rows_result().unwrap();
    rows.rows::<(String,)>().unwrap().map(|row| serde_json::from_str(&row.unwrap().0).unwrap()).collect()
}

#[tokio::test]
async fn metrics_views_and_the_page_show_the_node_and_keep_names_as_text() {
    let mut cluster = TestCluster::new(1);
    cluster.set("cluster_name", "<script>alert(1)</script>");
    cluster.set("rack", "a\"><b\\");
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    create_table(&session, 1).await;
    run(&session, "INSERT INTO ks.t (k, v) VALUES (1, 1)").await;
    refusal(&session, "SELECT nothing FROM ks.t").await;
    cluster.on_all("flush").await;

    let [table] = &json(&session, "SELECT * FROM system_views.tiering WHERE keyspace_name = 'ks'").await[..]
    else {
        panic!()
    };
    assert_eq!(table["replicated_bytes"], cluster.status()["tables"][0]["replicated_bytes"]);
    let metrics = ask(&cluster, "GET /metrics", "").await;
    for line in [
        "firn_request_duration_seconds_bucket{kind=\"write\",le=\"+Inf\"} 1\n",
        "firn_request_errors_total{code=\"0x2200\"} ",
        "rack=\"a\\\"><b\\\\\"} 1\n",
        &format!(
            "firn_table_bytes{{keyspace=\"ks\",table=\"t\",kind=\"replicated\"}} {}\n",
            table["replicated_bytes"]
        ),
        "# TYPE firn_cluster_degraded_reads_total counter\n",
    ] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
    let page = ask(&cluster, "GET /", "").await;
    assert!(
        ["&#60;script&#62;alert(1)", "a&#34;&#62;&#60;b", "<td>ks.t", "1 of 1 up", "default-src 'none'"]
            .iter()
            .all(|part| page.contains(part)),
        "{page}"
    );
    assert!(!page.contains("<script"));

    let clients = json(&session, "SELECT * FROM system_views.clients WHERE request_count > 0").await;
    assert!(
        clients[0]["driver_name"].as_str().unwrap().contains("Rust")
            && clients[0]["connection_stage"] == "ready"
    );
    let timeout =
        json(&session, "SELECT value FROM system_views.settings WHERE name = 'request_timeout'").await;
    assert_eq!(timeout[0]["value"], "1m");
}

#[tokio::test]
async fn a_web_page_cannot_act_and_a_token_guards_all_but_health_and_metrics() {
    let mut cluster = TestCluster::started(1).await;
    let (bearer, password) = ("Authorization: Bearer hush\r\n", "Authorization: Basic YTpodXNo\r\n");
    let check = async |cluster: &TestCluster, cases: &[(&str, &str, &str)]| {
        for (request, headers, status) in cases {
            assert_eq!(&ask(cluster, request, headers).await[9..12], *status, "{request} with {headers}");
        }
    };
    let open = [
        ("POST /api/flush", "Host: localhost:7180\r\n", "200"),
        ("POST /api/flush", "Origin: http://example.org\r\n", "403"),
        ("POST /api/flush", "Origin: null\r\n", "403"),
        ("GET /api/flush", "", "405"),
        ("GET /api/status", "Host: rebound.example.org:7180\r\n", "403"),
        ("GET /", "Host: [::1]:7180\r\n", "200"),
    ];
    check(&cluster, &open).await;

    cluster.nodes[0].kill();
    cluster.set("admin_token", "hush");
    cluster.start().await.unwrap();
    let guarded = [
        ("GET /health", "", "200"),
        ("GET /metrics", "", "200"),
        ("GET /", "", "401"),
        ("GET /api/status", "Authorization: Bearer hus\r\n", "401"),
        ("GET /health/../api/status", "", "401"),
        ("GET /", password, "200"),
        ("POST /api/flush", password, "401"),
        ("POST /api/flush", bearer, "200"),
    ];
    check(&cluster, &guarded).await;
    assert!(cluster.command(0, &["status"]).await.unwrap_err().contains("FIRN_ADMIN_TOKEN"));
    cluster.command(0, &["status", "--token=hush"]).await.unwrap();
}

#[tokio::test]
async fn no_secret_reaches_the_log_a_trace_or_the_settings() {
    let mut cluster = TestCluster::new(1);
    for (key, value) in [
        ("authenticator", "PasswordAuthenticator"),
        ("superuser_password", "hush-first"),
        ("admin_token", "hush-token"),
        ("snapshot_store_options.secret_access_key", "hush-key"),
        ("slow_query_log_timeout", "1us"),
        ("log_format", "json"),
    ] {
        cluster.set(key, value);
    }
    cluster.start().await.unwrap();
    let log_in = async |name: &str, password: &str| {
        cluster.session_builder().unwrap().user(name, password).build().await
    };
    assert!(log_in("hush-typo", "hush-wrong").await.is_err());
    let session = log_in("cassandra", "hush-first").await.unwrap();
    let log = || std::fs::read_to_string(cluster.nodes[0].log_path()).unwrap();
    let statements = [
        "CREATE ROLE a WITH PASSWORD = 'hush-a'",
        "ALTER USER a WITH PASWORD $$hush-b$$",
        "CREAT ROEL a WITH password 'hush-c",
    ];
    for (earlier, cql) in statements.into_iter().enumerate() {
        let mut statement = Statement::new(cql);
        statement.set_tracing(true);
        // The log takes only so many lines in a second.
        eventually("it is logged", async || {
            let _ = session.query_unpaged(statement.clone(), ()).await;
            log().contains(["CREATE ROLE ...", "ALTER USER ...", "WITH password ..."][earlier])
        })
        .await;
    }
    let mut seen = log();
    assert!(seen.lines().all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string()));
    for table in
        ["system_traces.sessions", "system_traces.events", "system_views.settings", "system_views.clients"]
    {
        let rows = json(&session, &format!("SELECT * FROM {table}")).await;
        assert!(!rows.is_empty());
        seen += &format!("{rows:?}");
    }
    assert!(!seen.contains("hush"), "{seen}");
}
