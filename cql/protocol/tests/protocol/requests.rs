//! Decoding: good frames in any pieces, and bad ones of every kind.

use bytes::{Bytes, BytesMut};
use cassandra_protocol::crc::{crc24, crc32};
use firn_protocol::*;

use crate::{Body, body};

const LIMIT: usize = 1 << 20;
const QUERY: u8 = 0x07;
const OPTIONS: u8 = 0x05;

fn started(version: Version, compression: Option<Compression>) -> Decoder {
    let mut decoder = Decoder::new(LIMIT);
    decoder.start(version, compression);
    decoder
}

/// Feeds the input in pieces of `step` bytes.
fn feed(decoder: &mut Decoder, input: &[u8], step: usize) -> Vec<Result<Request, Error>> {
    let (mut buffer, mut requests) = (BytesMut::new(), Vec::new());
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        requests.extend(std::iter::from_fn(|| decoder.next(&mut buffer)).map(|frame| frame.request));
    }
    requests
}

fn decode(frame: &[u8]) -> Result<Request, Error> {
    let mut requests = feed(&mut Decoder::new(LIMIT), frame, 1);
    assert_eq!(requests.len(), 1);
    requests.remove(0)
}

fn plain_query(text: &str) -> Body {
    body().long_string(text).short(1).raw(&[0])
}

fn full_execute() -> Body {
    let values = body().short(3).string("a").long_string("x").string("b").int(-1).string("c").int(-2);
    let rest = body().int(10).long_string("state").short(9).raw(&5_i64.to_be_bytes()).string("ks").int(77);
    body().string("id").string("columns").short(4).int(0x1ff).raw(&values.0).raw(&rest.0)
}

fn batch() -> Body {
    let text = body().raw(&[0]).long_string("q").short(1).long_string("v");
    body().raw(&[1]).short(2).raw(&text.0).raw(&[1]).string("id").short(0).short(5).raw(&[0])
}

fn segment(payload: &[u8], whole: bool) -> Vec<u8> {
    let fields = &(payload.len() as u32 | u32::from(whole) << 17).to_le_bytes()[..3];
    [fields, &crc24(fields).to_le_bytes()[..3], payload, &crc32(payload).to_le_bytes()].concat()
}

#[test]
fn execute_has_every_parameter() {
    let values = vec![Value::Set(Bytes::from("x")), Value::Null, Value::Unset];
    let parameters = Parameters {
        consistency: Consistency::Quorum,
        values: Values { values, names: Some(vec!["a".into(), "b".into(), "c".into()]) },
        skip_metadata: true,
        page_size: Some(10),
        paging_state: Some("state".into()),
        serial_consistency: Some(Consistency::LocalSerial),
        timestamp: Some(5),
        keyspace: Some("ks".into()),
        now_in_seconds: Some(77),
    };
    let expected =
        Request::Execute { id: "id".into(), result_metadata_id: Some("columns".into()), parameters };
    assert_eq!(decode(&full_execute().frame(5, 0, 0x0A)), Ok(expected));
}

#[test]
fn a_batch_mixes_texts_and_ids_after_a_custom_payload() {
    let frame = body().short(1).string("key").long_string("value").raw(&batch().0).frame(4, 0x04, 0x0D);
    let Ok(Request::Batch(batch)) = decode(&frame) else { panic!("no batch") };
    assert_eq!((batch.kind, batch.parameters.consistency), (BatchKind::Unlogged, Consistency::All));
    assert_eq!(batch.entries[0].values.values, [Value::Set("v".into())]);
    assert_eq!(batch.entries[1].statement, BatchStatement::Prepared("id".into()));
}

#[test]
fn version_3_has_no_unset_value() {
    let frame = body().long_string("q").short(1).raw(&[1]).short(1).int(-2).frame(3, 0, QUERY);
    let Ok(Request::Query { parameters, .. }) = decode(&frame) else { panic!("no query") };
    assert_eq!(parameters.values.values, [Value::Null]);
}

#[test]
fn a_bad_frame_names_its_fault_and_the_next_one_is_read() {
    let oversized = body().raw(&vec![0; LIMIT + 1]).frame(4, 0, QUERY);
    for (frame, kind, cause) in [
        (oversized, ErrorKind::Invalid, "too big"),
        (body().frame(4, 0, 0x55), ErrorKind::Protocol, "Unknown opcode 85"),
        (body().frame(4, 0, 0x02), ErrorKind::Protocol, "for a server to send"),
        (body().frame(0x84, 0, OPTIONS), ErrorKind::Protocol, "marked as a response"),
        (body().frame(3, 0, OPTIONS), ErrorKind::Protocol, "started with version 4"),
        (plain_query("q").frame(4, 1, QUERY), ErrorKind::Protocol, "chose no compression"),
        (body().int(i32::MAX).frame(4, 0, QUERY), ErrorKind::Protocol, "the query needs 2147483647 bytes"),
        (body().int(-1).frame(4, 0, QUERY), ErrorKind::Protocol, "negative"),
        (body().int(1).raw(&[0xff]).frame(4, 0, QUERY), ErrorKind::Protocol, "UTF-8"),
        (body().long_string("q").short(99).frame(4, 0, QUERY), ErrorKind::Protocol, "Unknown code 99"),
        (body().short(1).string("RAIN").frame(4, 0, 0x0B), ErrorKind::Protocol, "event type 'RAIN'"),
    ] {
        let input = [frame, body().frame(4, 0, OPTIONS)].concat();
        let requests = feed(&mut started(Version::V4, None), &input, 4099);
        let [Err(error), Ok(Request::Options)] = &requests[..] else { panic!("{cause}: {requests:?}") };
        assert!(*error.kind() == kind && error.message().contains(cause), "{cause}: {error:?}");
    }
}

#[test]
fn an_unknown_version_is_refused_on_its_stream_in_a_known_version() {
    let mut decoder = Decoder::new(LIMIT);
    let frame = decoder.next(&mut body().frame(66, 0, OPTIONS)[..].into()).unwrap();
    assert_eq!(frame.reply_to, ReplyTo::new(Version::V5, 7));
    assert!(frame.request.unwrap_err().message().starts_with("Invalid or unsupported protocol version (66)"));
    assert!(decoder.is_broken());
}

#[test]
fn input_that_ends_inside_a_frame_is_reported() {
    let frame = plain_query("q").frame(4, 0, QUERY);
    assert!(Decoder::new(LIMIT).finish(&[]).is_none());
    for length in 1..frame.len() {
        let error = Decoder::new(LIMIT).finish(&frame[..length]).unwrap().request.unwrap_err();
        assert!(error.message().contains("truncated"), "{error}");
    }
}

#[test]
fn compressed_bodies_are_read_and_false_lengths_refused() {
    let query = plain_query(&"q".repeat(5000));
    let block = lz4_flex::block::compress(&query.0);
    let lz4 = |length: usize| (Compression::Lz4, body().int(length as i32).raw(&block));
    let snappy = snap::raw::Encoder::new().compress_vec(&query.0).unwrap();
    let good = decode(&query.frame(4, 0, QUERY));
    for ((compression, body), expected) in [
        (lz4(query.0.len()), None),
        (lz4(query.0.len() + 1), Some("holds")),
        (lz4(query.0.len() - 1), Some("Cannot decompress")),
        (lz4(LIMIT), Some("cannot hold")),
        (lz4(LIMIT + 1), Some("too big")),
        ((Compression::Snappy, body().raw(&snappy)), None),
        ((Compression::Snappy, body().raw(&snappy[..20])), Some("Cannot decompress")),
        ((Compression::Snappy, body().raw(&[0xff, 0xff, 0xff, 0xff, 0x07])), Some("too big")),
    ] {
        let request =
            feed(&mut started(Version::V4, Some(compression)), &body.frame(4, 1, QUERY), 7).remove(0);
        match expected {
            None => assert_eq!(request, good),
            Some(cause) => assert!(request.unwrap_err().message().contains(cause), "{cause}"),
        }
    }
}

#[test]
fn segments_carry_several_frames_or_part_of_one_and_any_flipped_bit_is_noticed() {
    let small = body().frame(5, 0, OPTIONS);
    let large = body().long_string(&"q".repeat(200_000)).short(1).int(0).frame(5, 0, QUERY);
    let two = segment(&small.repeat(2), true);
    let input = [two.clone(), segment(&large[..131_071], false), segment(&large[131_071..], false)].concat();
    let requests = feed(&mut started(Version::V5, None), &input, 1000);
    assert!(matches!(&requests[..], [Ok(Request::Options), Ok(Request::Options), Ok(Request::Query { .. })]));
    for bit in 0..two.len() * 8 {
        let mut damaged = two.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let mut decoder = started(Version::V5, None);
        assert!(matches!(&feed(&mut decoder, &damaged, 64)[..], [Err(_)]) && decoder.is_broken());
    }
}

#[test]
fn every_cut_body_is_an_error_and_every_changed_body_gets_one_answer() {
    let startup = body().short(1).string("CQL_VERSION").string("3.0.0");
    let prepare = body().long_string("q").int(1).string("ks");
    for (version, opcode, whole) in
        [(5, 0x0A, full_execute()), (4, 0x0D, batch()), (3, 1, startup), (5, 9, prepare)]
    {
        for position in 0..whole.0.len() {
            let error = decode(&body().raw(&whole.0[..position]).frame(version, 0, opcode)).unwrap_err();
            assert!(error.message().contains("truncated"), "{error}");
            for byte in [0x00, 0x01, 0x7f, 0x80, 0xff] {
                let mut changed = whole.clone();
                changed.0[position] = byte;
                let refusal = decode(&changed.frame(version, 0, opcode)).err();
                assert!(refusal.is_none_or(|error| *error.kind() == ErrorKind::Protocol));
            }
        }
    }
}
