//! Encoding: each version gets the form that it knows.

use std::sync::Arc;

use cassandra_protocol::compression::Compression as TheirCompression;
use cassandra_protocol::frame::Envelope;
use cassandra_protocol::frame::frame_decoder::{FrameDecoder, Lz4FrameDecoder, UncompressedFrameDecoder};
use firn_protocol::*;
use firn_types::CqlType;

use crate::{Body, body};

const RESULT: u8 = 0x08;

fn encode(to: ReplyTo, response: &Response) -> Vec<u8> {
    let mut encoder = Encoder::default();
    encoder.push(&to, response);
    encoder.pending().to_vec()
}

fn to(version: u8) -> ReplyTo {
    ReplyTo::new(version.try_into().unwrap(), 7)
}

fn column(cql_type: CqlType) -> Arc<Columns> {
    Columns::new(vec![ColumnSpec { keyspace: "ks".into(), table: "t".into(), name: "c".into(), cql_type }])
}

fn described(before: Body) -> Body {
    before.string("ks").string("t").string("c")
}

fn one_row(value: &[u8]) -> Response {
    let mut rows = Rows::new(column(CqlType::Blob));
    rows.push(Some(value));
    Response::Result(QueryResult::Rows(rows).into())
}

#[test]
fn rows_send_skip_or_renew_their_columns() {
    let mut rows = Rows::new(column(CqlType::list(CqlType::Int)));
    rows.push(Some(b"x"));
    rows.push(None);
    rows.paging_state = Some("next".into());
    assert_eq!(rows.iter().collect::<Vec<_>>(), [[Some(&b"x"[..])], [None]]);
    let id = *rows.columns.id();
    let response = Response::Result(QueryResult::Rows(rows).into());
    let head = |flags| body().int(2).int(flags).int(1).long_string("next");
    for (metadata, expected) in [
        (Metadata::Send, described(head(0x03)).short(0x20).short(0x09)),
        (Metadata::Skip, head(0x06)),
        (Metadata::Changed, described(head(0x0B).short(16).raw(&id)).short(0x20).short(0x09)),
    ] {
        let expected = expected.int(2).long_string("x").int(-1).frame(0x85, 0, RESULT);
        assert_eq!(encode(ReplyTo { metadata, ..to(5) }, &response), expected, "{metadata:?}");
    }
}

#[test]
fn prepared_gains_fields_and_type_codes_with_each_version() {
    let (variables, result_columns) = (column(CqlType::Date), Columns::new(Vec::new()));
    let id = *result_columns.id();
    let prepared = Prepared { id: "id".into(), variables, partition_key_markers: vec![0], result_columns };
    let response = Response::Result(QueryResult::Prepared(prepared).into());
    let head = || body().int(4).string("id");
    for (version, expected) in [
        (
            3,
            described(head().int(1).int(1)).short(0).string("org.apache.cassandra.db.marshal.SimpleDateType"),
        ),
        (4, described(head().int(1).int(1).int(1).short(0)).short(0x11)),
        (5, described(head().short(16).raw(&id).int(1).int(1).int(1).short(0)).short(0x11)),
    ] {
        assert_eq!(encode(to(version), &response), expected.int(4).int(0).frame(0x80 | version, 0, RESULT));
    }
}

#[test]
fn a_failure_is_a_timeout_in_version_3_and_names_its_replicas_in_version_5() {
    let replicas = Replicas { consistency: Consistency::Quorum, received: 1, required: 2 };
    let kind =
        ErrorKind::ReadFailure { replicas, failures: vec![([10, 0, 0, 1].into(), 3)], data_present: true };
    let response = Response::Error(Error::new(kind, "no"));
    let head = |code| body().int(code).string("no").short(4).int(1).int(2);
    for (version, expected) in [
        (3, head(0x1200)),
        (4, head(0x1300).int(1)),
        (5, head(0x1300).int(1).raw(&[4, 10, 0, 0, 1]).short(3)),
    ] {
        assert_eq!(encode(to(version), &response), expected.raw(&[1]).frame(0x80 | version, 0, 0));
    }
}

#[test]
fn a_long_message_is_cut_between_characters() {
    let expected = body().int(0x2200).string(&"é".repeat(32_767)).frame(0x84, 0, 0);
    assert_eq!(encode(to(4), &Response::Error(Error::invalid("é".repeat(40_000)))), expected);
}

#[test]
fn warnings_need_version_4() {
    let response = Response::Result(Outcome { result: QueryResult::Void, warnings: vec!["big".into()] });
    assert_eq!(encode(to(3), &response), body().int(1).frame(0x83, 0, RESULT));
    assert_eq!(encode(to(4), &response), body().short(1).string("big").int(1).frame(0x84, 0x08, RESULT));
}

#[test]
fn events_name_the_node_or_the_table() {
    let down = Response::Event(event::node_down(([10, 0, 0, 1], 9042).into()));
    let expected = body().string("STATUS_CHANGE").string("DOWN").raw(&[4, 10, 0, 0, 1]).int(9042);
    assert_eq!(encode(to(4), &down), expected.frame(0x84, 0, 0x0C));
    let created =
        Response::Event(Event::SchemaChange(event::table_change(SchemaChangeType::Created, "ks", "t")));
    let expected = body().string("SCHEMA_CHANGE").string("CREATED").string("TABLE").string("ks").string("t");
    assert_eq!(encode(to(4), &created), expected.frame(0x84, 0, 0x0C));
}

#[test]
fn another_codec_reads_compressed_bodies() {
    let response = one_row(&[b'x'; 5000]);
    for (ours, theirs) in
        [(Compression::Lz4, TheirCompression::Lz4), (Compression::Snappy, TheirCompression::Snappy)]
    {
        let mut encoder = Encoder::default();
        encoder.start(Version::V4, Some(ours));
        encoder.push(&to(4), &response);
        assert!(encoder.pending_bytes() < 1000);
        let envelope = Envelope::from_buffer(encoder.pending(), theirs).unwrap().envelope;
        assert_eq!(envelope.body, encode(to(4), &response)[9..]);
    }
}

#[test]
fn another_codec_reads_segments_sent_in_pieces() {
    let sizes = [0, 10, 100_000, 100_000, 300_000, 131_000, 5];
    let responses =
        sizes.map(|size| one_row(&(0..size).map(|index: u32| (index / 7) as u8).collect::<Vec<_>>()));
    let decoders: [(_, Box<dyn FrameDecoder>); 2] = [
        (None, Box::new(UncompressedFrameDecoder::default())),
        (Some(Compression::Lz4), Box::new(Lz4FrameDecoder::default())),
    ];
    for (compression, mut decoder) in decoders {
        let mut encoder = Encoder::default();
        encoder.start(Version::V5, compression);
        responses.iter().for_each(|response| encoder.push(&to(5), response));
        let mut bodies = Vec::new();
        while encoder.pending_bytes() > 0 {
            let mut piece: Vec<u8> = encoder.pending().iter().take(9000).copied().collect();
            encoder.mark_sent(piece.len());
            let envelopes = decoder.consume(&mut piece, TheirCompression::None).unwrap();
            bodies.extend(envelopes.into_iter().map(|envelope| envelope.body));
        }
        assert!(bodies == responses.each_ref().map(|response| encode(to(5), response)[9..].to_vec()));
    }
}
