//! What must hold for any input. The fuzz targets and the seeded property tests both call these.
#![allow(clippy::expect_used, clippy::panic, reason = "a broken invariant is reported by a panic")]

#[cfg(test)]
mod properties;
mod readings;

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use envoy_types::pb::envoy::service::auth::v3::CheckResponse;
use prost::Message;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use crate::config::{LoadError, Loaded, Sources};
use crate::decision::{Code, Labels};
use crate::engine::{Decision, Engine, Verdict};
use crate::gateway::ext_authz::translate;
use crate::json::{Document, Json, MAX_DEPTH, Malformed};
use crate::load::{Files, LoadEnv};
use crate::mcp::{ListingFilter, Scope, apply_patch};
use crate::request::{Body, Capabilities, Headers, Request};

const POLICY: &str = include_str!("policy.yaml");
const SECRET: &str = "a secret that only these tests use";
/// The files that the policy names, and what they usually hold.
const SIDE_FILES: [(&str, &str); 8] = [
    ("secret", SECRET),
    (
        "jwks.json",
        r#"{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAE"}]}"#,
    ),
    ("keys", ""),
    ("htpasswd", ""),
    ("revoked", "sub mallory"),
    ("staff.txt", "alice"),
    ("teams.json", r#"{"ops": ["alice", 7]}"#),
    ("plans.yaml", "acme: {seats: 2.5}"),
];

/// A `CheckRequest` of any bytes is refused or judged, and no client's managed header survives an allow.
pub fn check(bytes: &[u8]) {
    if let Ok(request) = translate::request(Bytes::copy_from_slice(bytes)) {
        let decision = Decision { verdict: decide(request), labels: Labels::default() };
        let response = translate::response(decision).encode_to_vec();
        assert!(CheckResponse::decode(response.as_slice()).is_ok(), "Envoy could not read the answer");
    }
}

/// No spelling of a path passes without a credential if some server would read it as a protected one.
pub fn path(bytes: &[u8]) {
    let uri = String::from_utf8_lossy(bytes);
    for host in ["plain", "slashes", "blind"] {
        if let Verdict::Allow(_) = decide(get(host, &uri, &[])) {
            for reading in readings::of(uri.split('?').next().unwrap_or_default()) {
                let reading = if host == "blind" { reading.to_lowercase() } else { reading };
                assert!(
                    readings::is_public(&reading),
                    "{uri:?} passed on `{host}`, and can be read as {reading:?}"
                );
            }
        }
    }
}

/// Lines of `name:value`. Without the secret, no header, cookie or query value is a credential.
pub fn headers(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let lines: Vec<_> = text.lines().filter_map(|line| line.split_once(':')).collect();
    let query = lines.iter().find(|(name, _)| *name == "?").map_or("", |(_, query)| query);
    decide(get("plain", "/public/a", &lines));
    assert!(matches!(decide(get("plain", &format!("/admin?{query}"), &lines)), Verdict::Deny(..)));
}

/// An MCP message passes only if a lenient parser also finds no call of an unlisted tool in it,
/// and a form only if none finds another amount.
pub fn body(bytes: &[u8]) {
    let post = |path, content_type| Request {
        method: "POST".into(),
        body: Body::Whole(Bytes::copy_from_slice(bytes)),
        ..get("plain", path, &[("content-type", content_type)])
    };
    decide(post("/form", "application/x-www-form-urlencoded"));
    decide(post("/form", "application/json"));
    let forms = [
        ("application/x-www-form-urlencoded", readings::amounts_in_form as fn(&str) -> Vec<String>),
        ("multipart/form-data; boundary=B", readings::amounts_in_upload),
    ];
    for (content_type, amounts_in) in forms {
        if let Verdict::Allow(_) = decide(post("/pay", content_type)) {
            let text = String::from_utf8_lossy(bytes);
            let amounts = amounts_in(&text);
            assert!(!amounts.is_empty() && amounts.iter().all(|amount| amount == "1"), "{text:?}");
        }
    }
    if let Verdict::Allow(_) = decide(post("/mcp", "application/json")) {
        let message: Value = serde_json::from_slice(bytes).expect("an allowed message is JSON");
        assert!(message["method"] != "tools/call" || message["params"]["name"] == "search", "{message}");
        assert!(serde_json::from_slice::<Call>(bytes).is_ok(), "{message} repeats a member");
        let read = Document::read(bytes.to_vec(), MAX_DEPTH).expect("an allowed message can be read");
        assert_eq!(read.json().compact().parse::<Value>().ok(), Some(message));
    }
}

/// A derived reader refuses a repeated member, whichever of the two a server would take.
#[derive(serde::Deserialize)]
#[expect(dead_code, reason = "only whether it can be read matters")]
struct Call {
    method: Option<serde::de::IgnoredAny>,
    name: Option<serde::de::IgnoredAny>,
    params: Option<Box<Call>>,
}

/// The body reader takes exactly the texts that serde_json takes, and finds the same values in them.
pub fn json(bytes: &[u8]) {
    let theirs = serde_json::from_slice::<Value>(bytes).ok();
    match Document::read(bytes.to_vec(), MAX_DEPTH) {
        Err(Malformed::TooDeep(_)) => {}
        Err(cause) => assert!(theirs.is_none() || may_have_reserved_key(bytes), "{cause}: {theirs:?}"),
        Ok(ours) if ours.json().require_one_reading().is_ok() => {
            let theirs = theirs.expect("serde_json reads it too");
            assert_same(ours.json(), &theirs);
            assert_eq!(ours.json().compact().parse::<Value>().ok(), Some(theirs));
        }
        Ok(_) => assert!(theirs.is_some() || may_have_reserved_key(bytes)),
    }
}

fn may_have_reserved_key(bytes: &[u8]) -> bool {
    String::from_utf8_lossy(bytes).contains("serde_json")
}

fn assert_same(ours: Json, theirs: &Value) {
    match theirs {
        Value::Array(items) => {
            assert_eq!([ours.count(), ours.items().count()], [items.len(); 2]);
            ours.items().zip(items).for_each(|(ours, theirs)| assert_same(ours, theirs));
        }
        Value::Object(members) => {
            assert_eq!([ours.count(), ours.members().count()], [members.len(); 2]);
            for (name, theirs) in members {
                assert_same(ours.get(name).expect("the member is found"), theirs);
            }
        }
        Value::String(text) => assert_eq!(ours.as_str().as_deref(), Some(text.as_str())),
        scalar => assert_eq!(ours.text().parse::<Value>().ok().as_ref(), Some(scalar)),
    }
}

/// Any text is refused as a rule, with a fix, or judges a request without a panic.
pub fn rule(bytes: &[u8]) {
    verdict_of_rule(&String::from_utf8_lossy(bytes));
}

fn verdict_of_rule(rule: &str) -> Option<Verdict> {
    let policy = json!({
        "version": 1,
        "data": {"staff": {"file": "staff.txt"}, "teams": {"file": "teams.json"}},
        "hosts": [{"name": "plain", "domains": "plain", "authenticate": "anonymous", "routes": [
            {"path": "/{id}", "body": {}, "require": rule},
        ]}],
    });
    let engine = load_or_refuse("policy.yaml", policy.to_string().as_bytes())?.into_engine();
    let body = r#"{"n": 7, "x": -1.5, "big": 1e999, "s": "né", "l": [1, "a", [null]], "m": {"k": true}}"#;
    let get = get("plain", "/7?q=a&r=1&r=2", &[("content-type", "application/json")]);
    Some(decide_by(&engine, Request { method: "POST".into(), body: Body::Whole(body.into()), ..get }))
}

/// What a webhook or an MCP server sends back: a patch stays bounded, and a hidden tool stays hidden.
pub fn reply(bytes: &[u8]) {
    if let Ok(operations) = serde_json::from_slice(bytes)
        && let Ok(patched) =
            apply_patch(json!({"params": {"a": [1, {"b": 2}]}}).into(), &operations, Scope::McpRequest, 1024)
    {
        assert!(patched.len() <= 4096 + 6 * bytes.len());
    }
    for content_type in ["application/json", "text/event-stream"] {
        let mut filter = ListingFilter::new(Arc::new(|_, _| false), content_type);
        let chunks = bytes.chunks(7).map(|chunk| (chunk, false)).chain([(&[][..], true)]);
        let sent: Vec<u8> =
            chunks.map_while(|(chunk, is_last)| filter.push(chunk, is_last).ok()).flatten().collect();
        let sent = String::from_utf8_lossy(&sent);
        let messages = sent.lines().filter_map(|line| {
            line.strip_prefix("data:").or((content_type == "application/json").then_some(line))
        });
        for message in messages.filter_map(|text| text.parse::<Value>().ok()) {
            assert!(message["result"]["tools"].as_array().is_none_or(Vec::is_empty), "{sent}");
        }
    }
}

/// A policy file, or any file that it names, loads or is refused with a place and a fix.
pub fn files(bytes: &[u8]) {
    for name in SIDE_FILES.map(|(name, _)| name).into_iter().chain(["policy.yaml"]) {
        load_or_refuse(name, bytes);
    }
}

fn load_or_refuse(name: &str, bytes: &[u8]) -> Option<Loaded> {
    let check = |report: &LoadError| {
        let report = report.to_string();
        assert!(report.starts_with("policy.yaml:") && report.contains("\n  fix: "), "{report}");
    };
    load(Some((name, bytes))).inspect_err(check).ok()
}

fn get(host: &str, uri: &str, headers: &[(&str, &str)]) -> Request {
    Request {
        method: "GET".into(),
        authority: host.into(),
        uri: uri.into(),
        headers: Headers::from_lines(headers.iter().map(|(name, value)| ((*name).into(), (*value).into()))),
        capabilities: Capabilities {
            edit_query: true,
            answer_success: true,
            set_metadata: true,
            ..Capabilities::default()
        },
        ..Request::default()
    }
}

fn decide(request: Request) -> Verdict {
    static ENGINE: LazyLock<Engine> = LazyLock::new(|| load(None).expect("the policy loads").into_engine());
    decide_by(&ENGINE, request)
}

fn decide_by(engine: &Engine, request: Request) -> Verdict {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_time().build().expect("a runtime"));
    let sent = request.headers.clone();
    let verdict = RUNTIME.block_on(engine.decide(request)).verdict;
    let written = match &verdict {
        Verdict::Deny(Code::Overloaded, _) => panic!("the check panicked"),
        Verdict::Deny(_, reply) | Verdict::Answer(reply) => &reply.headers,
        Verdict::Allow(permit) => {
            let edits = permit.edits();
            let is_managed = |sent: &str| {
                let name = sent.replace(['_', '.'], "-");
                let has_prefix = name.starts_with("x-auth-") || name.starts_with("x-user-");
                (has_prefix && sent != "x-user-agent") || name == "x-team"
            };
            for (name, _) in sent.iter().filter(|(name, _)| is_managed(name)) {
                let is_set = edits.set.iter().any(|(set, _)| set == name);
                assert!(is_set != edits.remove.contains(name), "{name:?} must be either set or removed");
            }
            &edits.set
        }
    };
    assert!(
        written.iter().all(|(_, value)| http::HeaderValue::from_bytes(value.as_bytes()).is_ok()),
        "{written:?}"
    );
    verdict
}

fn load(replaced: Option<(&str, &[u8])>) -> Result<Loaded, LoadError> {
    let usual = SIDE_FILES.into_iter().chain([("policy.yaml", POLICY)]);
    let contents = usual.map(|(name, text)| (name, text.as_bytes())).chain(replaced);
    let files =
        Files::pinned(contents.map(|(name, bytes)| (name.into(), Bytes::copy_from_slice(bytes))).collect());
    Sources::new(["policy.yaml"]).load(&files, &LoadEnv::default())
}
