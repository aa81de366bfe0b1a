//! What scripts cannot say: prepared statements, bound values, `BATCH` requests, paging states and time.

use bytes::Bytes;
use firn_protocol::{
    Batch, BatchEntry, BatchKind, BatchStatement, Consistency, ErrorKind, Parameters, Prepared, QueryResult,
    Value, Values,
};
use firn_types::composite;

use crate::memory::{Session, answer};

const TABLE: &str =
    "CREATE TABLE t (a int, b int, c int, v int, s set<int>, m map<int, text>, PRIMARY KEY ((a, b), c))";

fn int(number: i32) -> Value {
    Value::Set(number.to_be_bytes().to_vec().into())
}

fn with(values: Vec<Value>) -> Parameters {
    Parameters {
        consistency: Consistency::One,
        values: Values { values, names: None },
        ..Parameters::default()
    }
}

fn prepare(session: &Session, text: &str) -> Prepared {
    match session.processor.prepare(text, Some("ks")).unwrap().result {
        QueryResult::Prepared(prepared) => prepared,
        other => panic!("{other:?}"),
    }
}

async fn execute(session: &Session, text: &str, values: Vec<Value>) -> Vec<String> {
    answer(session.processor.execute(&prepare(session, text).id, with(values), None).await).lines(false)
}

#[tokio::test]
async fn markers_have_the_names_that_drivers_bind_by() {
    let session = Session::after(&[TABLE]).await;
    let cases: [(&str, &str, &[u16]); 6] = [
        ("INSERT INTO t (v, b, a, c) VALUES (?, ?, :first, ?) USING TTL ?", "v, b, first, c, [ttl]", &[2, 1]),
        (
            "UPDATE t USING TIMESTAMP ? SET m[?] = ? WHERE a = ? AND b = 1 AND c IN ?",
            "[timestamp], key(m), value(m), a, in(c)",
            &[],
        ),
        ("SELECT * FROM t WHERE a = ? AND b = ? AND (c) > (?) LIMIT ?", "a, b, c, [limit]", &[0, 1]),
        (
            "SELECT * FROM t WHERE token(a, b) > ? AND token(a, b) <= token(?, ?)",
            "partition key token, arg0(system.token), arg1(system.token)",
            &[],
        ),
        ("INSERT INTO t JSON ?", "[json]", &[]),
        ("BEGIN BATCH DELETE FROM t WHERE b = ? AND a = ? APPLY BATCH", "b, a", &[1, 0]),
    ];
    for (text, names, routing) in cases {
        let prepared = prepare(&session, text);
        let found: Vec<&str> = prepared.variables.specs().iter().map(|spec| spec.name.as_str()).collect();
        assert_eq!(
            (found.join(", ").as_str(), &prepared.partition_key_markers[..]),
            (names, routing),
            "{text}"
        );
    }
}

#[tokio::test]
async fn an_id_depends_on_the_keyspace_only_where_the_meaning_does() {
    let session = Session::after(&[
        TABLE,
        "CREATE KEYSPACE other WITH replication = {'class': 'SimpleStrategy'}",
        "USE other",
        TABLE,
    ])
    .await;
    let restarted = Session::on(session.processor.backend().clone());
    for (text, same) in [("SELECT * FROM ks.t", true), ("SELECT * FROM t", false)] {
        assert_eq!(prepare(&session, text).id, prepare(&restarted, text).id);
        let Ok(QueryResult::Prepared(elsewhere)) =
            session.processor.prepare(text, Some("other")).map(|it| it.result)
        else {
            panic!()
        };
        assert_eq!(prepare(&session, text).id == elsewhere.id, same);
    }
}

#[tokio::test]
async fn a_statement_outlives_the_changes_that_its_client_need_not_know() {
    let mut session = Session::after(&[TABLE]).await;
    let insert = prepare(&session, "INSERT INTO t (a, b, c, v) VALUES (1, 1, 1, ?)").id;
    let all = prepare(&session, "SELECT * FROM t").id;
    session.lines("TRUNCATE t").await;
    session.lines("ALTER TABLE t ADD w int").await;
    session.processor.execute(&insert, with(vec![int(7)]), None).await.unwrap();
    assert_eq!(session.lines("SELECT v FROM t").await, ["v int", "7"]);

    let error = session.processor.execute(&all, with(vec![]), None).await.unwrap_err();
    assert_eq!(error.kind(), &ErrorKind::Unprepared { id: all });
    session.lines("DROP TABLE t").await;
    let error = session.processor.execute(&insert, with(vec![int(7)]), None).await.unwrap_err();
    assert_eq!(error.kind(), &ErrorKind::Unprepared { id: insert });
}

#[tokio::test]
async fn unset_leaves_a_column_and_null_deletes_it() {
    let mut session =
        Session::after(&[TABLE, "INSERT INTO t (a, b, c, v, s) VALUES (1, 1, 1, 5, {6})"]).await;
    let update = "UPDATE t USING TTL ? SET v = ?, s = ? WHERE a = 1 AND b = 1 AND c = ?";
    assert_eq!(
        execute(&session, update, vec![Value::Unset, Value::Unset, Value::Null, int(1)]).await,
        [""; 0]
    );
    assert_eq!(session.lines("SELECT v, s FROM t").await[1], "5 | null");
    assert_eq!(execute(&session, update, vec![int(0), int(0), Value::Null, Value::Unset]).await, ["Invalid"]);
    let guarded = "UPDATE t SET v = 5 WHERE a = 1 AND b = 1 AND c = 1 IF v IN (?, ?)";
    assert_eq!(execute(&session, guarded, vec![Value::Unset, int(5)]).await[1], "true");
    assert_eq!(execute(&session, "SELECT v FROM t LIMIT ?", vec![Value::Unset]).await, ["v int", "5"]);
}

#[tokio::test]
async fn values_are_counted_checked_and_sorted() {
    let mut session = Session::after(&["CREATE TABLE f (k frozen<set<int>> PRIMARY KEY)"]).await;
    let insert = "INSERT INTO f (k) VALUES (?)";
    for values in
        [vec![], vec![Value::Null], vec![int(1)], vec![Value::Set(composite::pack_elements(&["abc"]))]]
    {
        assert_eq!(execute(&session, insert, values).await, ["Invalid"]);
    }
    execute(&session, insert, vec![Value::Set(composite::pack_elements(&[2, -1, 2].map(i32::to_be_bytes)))])
        .await;
    assert_eq!(session.lines("SELECT k FROM f WHERE k = {-1, 2}").await[1], "{-1, 2}");
}

#[tokio::test]
async fn values_can_be_bound_by_name() {
    let mut session = Session::after(&[TABLE]).await;
    let values = Values { values: vec![int(1), int(2)], names: Some(vec!["c".into(), "both".into()]) };
    let insert = "INSERT INTO ks.t (a, b, c) VALUES (:both, :both, ?)";
    session.processor.query(insert, Parameters { values, ..with(vec![]) }, None, None).await.unwrap();
    assert_eq!(session.lines("SELECT a, b, c FROM t").await[1], "2 | 2 | 1");
}

#[tokio::test]
async fn a_batch_is_logged_only_over_several_partitions() {
    let mut session = Session::after(&[TABLE]).await;
    let id = prepare(&session, "INSERT INTO t (a, b, c, v) VALUES (?, 0, ?, 0)").id;
    let batch = |kind, keys: &[(i32, i32)]| {
        let entry = |&(a, c): &(i32, i32)| BatchEntry {
            statement: BatchStatement::Prepared(id.clone()),
            values: with(vec![int(a), int(c)]).values,
        };
        Batch {
            kind,
            entries: keys.iter().map(entry).collect(),
            parameters: Parameters { timestamp: Some(42), ..with(vec![]) },
        }
    };
    session.processor.batch(batch(BatchKind::Logged, &[(1, 2), (1, 1)]), None, None).await.unwrap();
    session.processor.batch(batch(BatchKind::Logged, &[(1, 3), (2, 1), (1, 4)]), None, None).await.unwrap();
    session.processor.batch(batch(BatchKind::Unlogged, &[(3, 1), (4, 1)]), None, None).await.unwrap();
    let huge: Vec<_> = (0..2000).map(|a| (a, 0)).collect();
    let error = session.processor.batch(batch(BatchKind::Logged, &huge), None, None).await.unwrap_err();
    assert!(error.message().starts_with("Batch too large"), "{error}");
    assert_eq!(session.processor.backend().0.lock().batches, [(2, true), (2, false)]);
    assert_eq!(session.lines("SELECT count(*), max(writetime(v)) FROM t").await[1], "7 | 42");
}

#[tokio::test]
async fn another_node_continues_a_page_and_refuses_a_damaged_state() {
    let rows = "UPDATE t SET v = 0 WHERE a = 1 AND b = 1 AND c IN (1, 2, 3)";
    let session = Session::after(&[TABLE, rows, "CREATE TABLE u (c int PRIMARY KEY)"]).await;
    let other = Session::on(session.processor.backend().clone());
    let page = |paging_state| Parameters { page_size: Some(2), paging_state, ..with(vec![]) };
    let first = session.processor.query("SELECT c FROM ks.t", page(None), None, None).await.unwrap();
    let QueryResult::Rows(first) = first.result else { panic!() };
    let state = first.paging_state.unwrap();

    let rest = other.processor.query("SELECT c FROM ks.t", page(Some(state.clone())), None, None).await;
    assert_eq!(answer(rest).lines(true), ["c int", "3"]);
    let mut wrong = vec![
        ("SELECT c FROM ks.u", state.clone()),
        ("SELECT c FROM ks.t WHERE a = 2 AND b = 2", state.clone()),
    ];
    for index in 0..state.len() {
        let mut damaged = state.to_vec();
        damaged[index] ^= 1;
        wrong.extend([
            ("SELECT c FROM ks.t", Bytes::from(damaged)),
            ("SELECT c FROM ks.t", state.slice(..index)),
        ]);
    }
    for (text, state) in wrong {
        assert_eq!(
            other.processor.query(text, page(Some(state)), None, None).await.unwrap_err().kind(),
            &ErrorKind::Protocol
        );
    }
}

#[tokio::test(start_paused = true)]
async fn values_expire() {
    let mut session = Session::after(&[
        "CREATE TABLE e (k int PRIMARY KEY, v int, s set<int>) WITH default_time_to_live = 100",
        "INSERT INTO e (k, v, s) VALUES (1, 1, {1})",
        "UPDATE e USING TTL 10 SET s = s + {2} WHERE k = 1",
        "INSERT INTO e (k, v) VALUES (2, 2) USING TTL 0",
    ])
    .await;
    let select = "SELECT k, ttl(v), s, ttl(s) FROM e WHERE k IN (1, 2)";
    assert_eq!(session.lines(select).await[1..], ["1 | 100 | {1, 2} | [100, 10]", "2 | null | null | null"]);
    session.clock.jump(10_000_000);
    assert_eq!(session.lines(select).await[1], "1 | 90 | {1} | [90]");
    session.clock.jump(90_000_000);
    assert_eq!(session.lines(select).await[1..], ["2 | null | null | null"]);
}

#[tokio::test(start_paused = true)]
async fn a_decimal_key_keeps_its_digits_when_a_later_write_expires() {
    let mut session = Session::after(&[
        "CREATE TABLE d (k int, c decimal, v int, PRIMARY KEY (k, c))",
        "INSERT INTO d (k, c) VALUES (1, 1.50)",
        "UPDATE d USING TTL 5 SET v = 1 WHERE k = 1 AND c = 1.50",
    ])
    .await;
    session.clock.jump(10_000_000);
    assert_eq!(session.lines("SELECT c, v FROM d").await[1], "1.50 | null");
}

#[tokio::test]
async fn levels_that_do_not_fit_the_operation_are_refused() {
    let session = Session::after(&[TABLE]).await;
    let cases = [
        ("SELECT * FROM t", Consistency::Any, None),
        ("DELETE FROM t WHERE a = 1 AND b = 1", Consistency::Serial, None),
        (
            "INSERT INTO t (a, b, c) VALUES (1, 1, 1) IF NOT EXISTS",
            Consistency::One,
            Some(Consistency::Quorum),
        ),
    ];
    for (text, consistency, serial_consistency) in cases {
        let parameters = Parameters { consistency, serial_consistency, ..Parameters::default() };
        assert_eq!(
            answer(session.processor.query(text, parameters, Some("ks"), None).await).lines(false),
            ["Invalid"],
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_small_request_cannot_ask_for_endless_memory() {
    let session = Session::after(&[TABLE, "INSERT INTO t (a, b, c) VALUES (1, 1, 1)"]).await;
    let numbers = |count: i32| {
        Value::Set(composite::pack_elements(&(0..count).map(i32::to_be_bytes).collect::<Vec<_>>()))
    };
    let copies = format!("SELECT [{}(blob) :b] FROM t", "(blob) :b, ".repeat(99));
    let cases = [
        ("SELECT * FROM t WHERE a IN ? AND b IN ?", vec![numbers(1000), numbers(1000)]),
        ("DELETE FROM t WHERE a IN ? AND b = 1 AND c IN ?", vec![numbers(1000), numbers(1000)]),
        ("UPDATE t SET s = ? WHERE a = 1 AND b = 1 AND c IN ?", vec![numbers(1000), numbers(1000)]),
        (&copies, vec![Value::Set(vec![0; 1 << 20].into()); 100]),
    ];
    for (text, values) in cases {
        assert_eq!(execute(&session, text, values).await, ["Invalid"], "{text}");
    }
}
