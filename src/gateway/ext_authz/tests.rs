//! The zero-copy view, compared with the full messages of envoy-types.

use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{self as full, attribute_context};
use envoy_types::pb::google::protobuf::value::Kind;
use proptest::prelude::*;
use prost::Message;

use super::translate;
use crate::decision::{Code, Edits, Labels, Reply};
use crate::engine::{Decision, Permit, Verdict};
use crate::request::Body;

fn encode(http: attribute_context::HttpRequest) -> bytes::Bytes {
    let socket = core::SocketAddress {
        address: "10.1.2.3".into(),
        port_specifier: Some(core::socket_address::PortSpecifier::PortValue(80)),
        ..Default::default()
    };
    let source = attribute_context::Peer {
        address: Some(core::Address { address: Some(core::address::Address::SocketAddress(socket)) }),
        principal: "spiffe://a".into(),
        certificate: "pem".into(),
        ..Default::default()
    };
    let attributes = full::AttributeContext {
        source: Some(source),
        request: Some(attribute_context::Request { time: Some(Default::default()), http: Some(http) }),
        context_extensions: [("k".into(), "v".into())].into(),
        ..Default::default()
    };
    full::CheckRequest { attributes: Some(attributes) }.encode_to_vec().into()
}

fn answer(verdict: Verdict) -> full::CheckResponse {
    let labels = Labels { subject: "u1".into(), ..Labels::default() };
    full::CheckResponse::decode(&*translate::response(Decision { verdict, labels }).encode_to_vec()).unwrap()
}

fn lines(headers: Vec<core::HeaderValueOption>) -> Vec<String> {
    headers
        .into_iter()
        .map(|option| option.header.unwrap())
        .map(|header| format!("{}: {}", header.key, header.value))
        .collect()
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn a_request_reads_as_envoy_types_wrote_it(
        texts in prop::collection::vec(".{1,12}", 6),
        headers in prop::collection::hash_map("[a-z-]{1,8}", ".{0,12}", 0..6),
        is_raw: bool,
    ) {
        let [id, method, scheme, host, path, body] = texts.clone().try_into().unwrap();
        let mut http = attribute_context::HttpRequest { id, method, scheme, host, path, ..Default::default() };
        http.size = body.len() as i64;
        if is_raw {
            let line = |(key, value): (String, String)| core::HeaderValue { key, raw_value: value.into(), ..Default::default() };
            (http.header_map, http.raw_body) = (Some(core::HeaderMap { headers: headers.clone().into_iter().map(line).collect() }), body.into());
        } else {
            (http.headers, http.body) = (headers.clone(), body);
        }
        let request = translate::request(encode(http)).unwrap();
        let Body::Whole(body) = &request.body else { panic!("no body") };
        let read = [&*request.id, &request.method, &request.scheme, &request.authority, &request.uri, str::from_utf8(body).unwrap()];
        prop_assert_eq!(texts, read);
        prop_assert_eq!(headers, request.headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect());
        prop_assert_eq!(request.peer.address, "10.1.2.3:80".parse().ok());
        prop_assert_eq!((&*request.peer.principal, &*request.peer.certificate), ("spiffe://a", "pem"));
        prop_assert_eq!(request.context, [("k".into(), "v".into())]);
    }
}

#[test]
fn an_allow_reads_in_envoy_types_as_it_was_meant() {
    let response = answer(Verdict::Allow(Permit::for_test(Edits {
        set: vec![("a".into(), "1".into())],
        remove: vec!["b".into()],
        remove_query: vec!["c".into()],
        client_headers: vec![("d".into(), "2".into())],
        ..Edits::default()
    })));
    let Some(HttpResponse::OkResponse(ok)) = response.http_response else { panic!("not an allow") };
    assert_eq!(response.status.unwrap().code, 0);
    assert_eq!(
        [
            lines(ok.headers),
            ok.headers_to_remove,
            ok.query_parameters_to_remove,
            lines(ok.response_headers_to_add)
        ],
        [["a: 1"], ["b"], ["c"], ["d: 2"]]
    );
    assert_eq!(
        response.dynamic_metadata.unwrap().fields["subject"].kind,
        Some(Kind::StringValue("u1".into()))
    );
}

#[test]
fn a_denial_reads_in_envoy_types_as_it_was_meant() {
    for (status, code) in [(401, 16), (403, 7), (200, 7)] {
        let response = answer(Verdict::Deny(
            Code::PolicyDenied,
            Reply { status, headers: vec![("a".into(), "1".into())], body: "no".into() },
        ));
        let Some(HttpResponse::DeniedResponse(denied)) = response.http_response else {
            panic!("not a denial")
        };
        assert_eq!((response.status.unwrap().code, denied.status.unwrap().code), (code, status.into()));
        assert_eq!((lines(denied.headers), denied.body.as_str()), (vec!["a: 1".into()], "no"));
    }
}

#[test]
fn headers_are_bounded_in_number() {
    let reads = |count: usize| {
        let headers = (0..count).map(|index| (format!("h{index}"), String::new())).collect();
        translate::request(encode(attribute_context::HttpRequest {
            method: "GET".into(),
            headers,
            ..Default::default()
        }))
        .is_ok()
    };
    assert!(reads(translate::MAX_HEADERS) && !reads(translate::MAX_HEADERS + 1));
}
