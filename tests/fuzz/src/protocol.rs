//! What a client sends. The first byte picks what `STARTUP` agreed on.

use bytes::BytesMut;
use firn_protocol::{Compression, Decoder, Encoder, ReplyTo, Response, Version};

const AGREEMENTS: [(Version, Option<Compression>); 5] = [
    (Version::V3, None),
    (Version::V4, Some(Compression::Lz4)),
    (Version::V4, Some(Compression::Snappy)),
    (Version::V5, None),
    (Version::V5, Some(Compression::Lz4)),
];

pub fn frames(input: &[u8]) {
    let Some((choice, input)) = input.split_first() else { return };
    let (mut decoder, mut received) = (Decoder::new(1 << 20), BytesMut::new());
    AGREEMENTS
        .get(usize::from(*choice))
        .into_iter()
        .for_each(|(version, compression)| decoder.start(*version, *compression));
    for piece in input.chunks(61) {
        received.extend_from_slice(piece);
        while decoder.next(&mut received).is_some() {}
        if decoder.awaited_bytes(&received) > 4096 {
            decoder.skip_awaited(&mut received);
        }
    }
    decoder.finish(&received);
}

pub fn examples() -> Vec<Vec<u8>> {
    let value = [0, 1, 0, 0, 0, 2, 7, 7];
    let bodies = [
        (0x01, b"\0\x01\0\x0bCQL_VERSION\0\x013".to_vec()),
        (0x0b, b"\0\x01\0\x0dSCHEMA_CHANGE".to_vec()),
        (0x07, [&b"\0\0\0\x06USE ks\0\x01\x25"[..], &value, &[0, 0, 0, 9], &[1; 8]].concat()),
        (0x0a, [&b"\0\x02id\0\x01\x01"[..], &value].concat()),
        (0x0d, [&b"\0\0\x01\x01\0\x02id"[..], &value, &[0, 1, 0]].concat()),
    ];
    let mut examples = Vec::new();
    for (choice, (version, compression)) in (0..).zip(AGREEMENTS) {
        // A response has the same wrapping as a request.
        let mut encoder = Encoder::default();
        encoder.start(version, compression);
        encoder.push(
            &ReplyTo::new(version, 1),
            &Response::Error(firn_protocol::Error::server("again ".repeat(200))),
        );
        examples.push([&[choice], encoder.pending()].concat());
        for (opcode, body) in &bodies {
            // Before `STARTUP`, version 5 has no segments.
            let choice = if version == Version::V5 { u8::MAX } else { choice };
            examples.push(
                [&[choice, version.into(), 0, 0, 1, *opcode][..], &(body.len() as u32).to_be_bytes(), body]
                    .concat(),
            );
        }
    }
    examples
}
