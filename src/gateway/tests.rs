//! What no input from outside can show: a panic, and each way to cut a gRPC stream into frames.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::StreamBody;

use super::grpc::{MAX_HEAD_BYTES, Messages};
use super::*;
use crate::config::Sources;
use crate::engine::Verdict;
use crate::load::{Files, LoadEnv};

fn connection() -> Connection {
    let policy = "{version: 1, hosts: [{name: open, domains: ['*'], authenticate: [anonymous]}]}";
    let files = Files::pinned([("policy.yaml".into(), Bytes::from(policy))].into());
    let sources = Sources::new(["policy.yaml"]);
    let snapshot = sources.load(&files, &LoadEnv::default()).unwrap().snapshot;
    Connection {
        engine: Arc::new(Engine::new(snapshot, 1, 1 << 20)),
        peer: ([127, 0, 0, 1], 1).into(),
        max_message_bytes: 1 << 20,
        is_surplus: false,
    }
}

fn messages(wire: &[u8], frame_bytes: usize) -> Messages<impl http_body::Body<Data = Bytes> + Unpin + use<>> {
    let frame = |chunk| Ok::<_, Infallible>(http_body::Frame::data(Bytes::copy_from_slice(chunk)));
    Messages::new(StreamBody::new(stream::iter(wire.chunks(frame_bytes).map(frame).collect::<Vec<_>>())))
}

#[tokio::test]
async fn a_panic_is_refused_as_overloaded_and_counted_apart() {
    let connection = connection();
    let check = async {
        let _admission = connection.admit().unwrap();
        let _body = connection.engine.budget.reserve(4096).unwrap();
        tokio::task::yield_now().await;
        panic!("a bug");
    };
    let Verdict::Deny(code, reply) = connection.catch_panic(check, |decision| decision.verdict).await else {
        panic!("not refused")
    };
    assert_eq!((code, reply.status), (Code::Overloaded, 503));
    assert_eq!((connection.engine.in_flight(), connection.engine.budget.used()), (0, 0));

    let _only_place = connection.admit().unwrap();
    connection.engine.refuse(Default::default(), connection.admit().err().unwrap());
    let text = connection.engine.metrics.render();
    let count = text.lines().find(|line| line.starts_with("doorward_check_panics_total")).unwrap();
    assert!(count.ends_with(" 1"), "{count}");
}

#[test]
fn messages_read_the_same_however_the_frames_fall() {
    let (connection, wire) = (connection(), b"\0\0\0\0\x03one\0\0\0\0\0\0\0\0\0\x05three\0\0\0\0\x04cut");
    for frame_bytes in 1..=wire.len() {
        let mut messages = messages(wire, frame_bytes);
        let read = std::iter::from_fn(|| Some(messages.next(&connection).now_or_never()?.ok()?.bytes));
        assert_eq!(read.collect::<Vec<_>>(), ["one", "", "three"]);
    }
}

#[test]
fn a_large_message_is_counted_until_its_last_slice_is_dropped() {
    let (connection, length) = (connection(), MAX_HEAD_BYTES + 1);
    let wire = [&[0][..], &(length as u32).to_be_bytes(), &vec![7; length]].concat();
    let slice = messages(&wire, 16 << 10).next(&connection).now_or_never().unwrap().unwrap().bytes.slice(..1);
    assert_eq!(connection.engine.budget.used(), length);
    drop(slice);
    assert_eq!(connection.engine.budget.used(), 0);
}
