//! Seeded runs of the invariants, on inputs built to come close to breaking them.

use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use jsonwebtoken::{EncodingKey, Header};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

const PATH_PARTS: &[&str] = &[
    "/",
    "/",
    "/",
    "/public",
    "/public",
    "/admin",
    "/Admin",
    "/%61dmin",
    "/icon",
    "/logo",
    "/optional",
    "/a",
    ".",
    "..",
    "%2e",
    "%2E.",
    ";",
    ";x",
    "%3b",
    "%2f",
    "%2F",
    "\\",
    "%5c",
    "%00",
    "%",
    "%25",
    "?",
    "#",
    " ",
    "%20",
    "admin",
];
const HEADER_NAMES: &[&str] = &[
    "x-auth-user",
    "X-Auth-User",
    "x_auth_user",
    "x-auth_groups",
    "x-user-id",
    "X_USER_",
    "x-user-agent",
    "x-user-agent-id",
    "x-team",
    "x_team",
    "x.auth.user",
    "X-TEAM",
    "x-auth-item",
    "accept",
    "cookie",
];
const MESSAGES: &[&str] = &[
    r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"search","arguments":{"a":1.50}}}"#,
    r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"drop","name":"search"}}"#,
    r#"[{"op":"copy","from":"/mcp_request/params","path":"/mcp_request/params/a/-"}]"#,
    "event: message\r\ndata: {\"result\":{\"tools\":[{\"name\":\"drop\"}]}}\r\n\r\n",
    "amount=1&amount[]=2&b=%ff",
];
const RULE: &str =
    r#"request.body.l.exists(i, v, i == 1 && v + "lice" in data.staff) && int(request.params.id) == 7"#;

const NAME_PARTS: &[&str] =
    &["/", "/a", "a", "/admin", "admin", "%2Fadmin", "%5Cadmin", "%2F", "%5C", "%3B", "%3Bx", ";x"];
const FORM_PARTS: &[&str] = &[
    "&amount=1",
    "&amount=9",
    "&Amount=9",
    "&amount[]=9",
    "&[amount]=9",
    "&%61mount=9",
    "&a=1",
    "&a=2",
    "&A",
    ";",
    ";amount=9",
    "%00",
    "[",
    "&",
];
const UPLOAD_PARTS: &[&str] = &[
    "\r\n--B\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\nx",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f\"\r\n\r\nx",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"Amount\"\r\n\r\n9",
    "\r\n--B\r\nContent-Disposition: form-data; name=amount; filename=f\r\n\r\n9",
    "\n--B\nContent-Disposition: form-data; name=\"amount\"\n\n9",
    "\r\n--B \r\nContent-Disposition: form-data; name=\"amount\"\r\n\r\n9",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"a\"; name=\"amount\"\r\n\r\n9",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"a\"; filename=\"; name=amount;\"\r\n\r\n9",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"a\"\r\nContent-Type: a/b; name=amount\r\n\r\n9",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"a\\mount\"\r\n\r\n9",
    "\r\n--B\r\nContent-Disposition: form-data; name=\"%61mount\"\r\n\r\n9",
    "\r\n--B--",
];

fn upload(rest: &str) -> Vec<u8> {
    format!("--B\r\nContent-Disposition: form-data; name=\"amount\"\r\n\r\n1{rest}\r\n--B--\r\n").into()
}

fn passes_with_token(uri: &str) -> bool {
    let authorization = format!("Bearer {}", token(None));
    matches!(decide(get("names", uri, &[("authorization", &authorization)])), Verdict::Allow(_))
}

fn joined(parts: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(select(parts), 1..most).prop_map(|parts| parts.concat())
}

/// A few bytes of a good input overwritten, or taken out.
fn damaged(good: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    (good, prop::collection::vec(any::<(Index, Option<u8>)>(), 0..4)).prop_map(|(mut bytes, edits)| {
        for (place, byte) in edits {
            let place = place.index(bytes.len());
            bytes.splice(place..=place, byte);
        }
        bytes
    })
}

fn token(team: Option<&str>) -> String {
    let claims = json!({"iss": "a", "aud": "b", "sub": "alice", "exp": 4_000_000_000u64, "team": team});
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(SECRET.as_bytes()).unwrap())
        .unwrap()
}

fn check_request(path: String, headers: Vec<(&str, String)>) -> Vec<u8> {
    let headers = headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
    let http =
        Some(HttpRequest { method: "GET".into(), host: "plain".into(), path, headers, ..Default::default() });
    let attributes = AttributeContext { request: Some(Request { time: None, http }), ..Default::default() };
    CheckRequest { attributes: Some(attributes) }.encode_to_vec()
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn no_spelling_of_a_protected_path_passes_as_public(start in select(&["", "/public", "/public/", "/a", "/optional"][..]), rest in joined(PATH_PARTS, 5)) {
        path(format!("{start}{rest}").as_bytes());
    }

    #[test]
    fn no_escape_in_a_name_leads_round_a_route(rest in joined(NAME_PARTS, 5)) {
        let uri = format!("/api/{rest}");
        if passes_with_token(&uri) {
            for reading in readings::of(&uri) {
                let is_guarded = match reading.split('/').skip(2).collect::<Vec<_>>()[..] {
                    ["admin", ..] => true,
                    [id, "admin", ..] => !id.is_empty() && !id.starts_with(';'),
                    _ => false,
                };
                prop_assert!(!is_guarded, "{} passed, and can be read as {}", uri, reading);
            }
        }
    }

    #[test]
    fn no_form_hides_another_amount(start in select(&["amount=1", "b"][..]), rest in joined(FORM_PARTS, 5)) {
        body(format!("{start}{rest}").as_bytes());
    }

    #[test]
    fn no_upload_hides_another_amount(bytes in damaged(joined(UPLOAD_PARTS, 3).prop_map(|rest| upload(&rest)))) {
        body(&bytes);
    }

    #[test]
    fn no_header_of_a_client_survives_as_a_managed_one(
        (uri, has_token) in select(&[("/public/a", false), ("/optional/1", false), ("/optional/%2c", true), ("/admin", true)][..]),
        names in prop::collection::vec(select(HEADER_NAMES), 1..5),
        team in prop::option::of("(?s).{0,6}"),
    ) {
        let authorization = format!("Bearer {}", token(team.as_deref()));
        let forged = names.into_iter().map(|name| (name, "forged"));
        let sent: Vec<_> = forged.chain(has_token.then_some(("authorization", authorization.as_str()))).collect();
        let Verdict::Allow(permit) = decide(get("plain", uri, &sent)) else { panic!("refused") };
        prop_assert!(permit.edits().set.iter().all(|(_, value)| !value.contains("forged")));
    }

    #[test]
    fn no_check_request_panics(
        bytes in damaged((joined(PATH_PARTS, 5), prop::collection::vec((select(HEADER_NAMES), "(?s).{0,8}"), 0..4)).prop_map(|(path, mut headers)| {
            headers.push(("authorization", format!("Bearer {}", token(None))));
            check_request(path, headers)
        })),
    ) {
        check(&bytes);
    }

    #[test]
    fn no_changed_token_passes(place in select(&["authorization:Bearer ", "cookie:a=1; tok=", "?:tok="][..]), at: Index, letter in "[A-Za-z0-9.=_-]") {
        let mut changed = token(None);
        let at = at.index(changed.len());
        changed.replace_range(at..=at, &letter);
        if changed != token(None) {
            headers(format!("{place}{changed}").as_bytes());
        }
    }

    #[test]
    fn no_body_or_reply_is_read_two_ways(bytes in damaged(select(MESSAGES).prop_map(Vec::from))) {
        body(&bytes);
        json(&bytes);
        reply(&bytes);
    }
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn a_damaged_policy_loads_or_says_what_to_fix(bytes in damaged(Just(Vec::from(POLICY)))) {
        files(&bytes);
    }

    #[test]
    fn a_damaged_rule_is_refused_or_judged(bytes in damaged(Just(Vec::from(RULE)))) {
        rule(&bytes);
    }
}

#[test]
fn rules_reach_both_verdicts() {
    let allows = |rule| verdict_of_rule(rule).map(|verdict| matches!(verdict, Verdict::Allow(_)));
    assert_eq!([RULE, "request.body.n > 7", "request.body."].map(allows), [Some(true), Some(false), None]);
}

#[test]
fn the_inputs_reach_both_verdicts() {
    let allows = |uri| matches!(decide(get("plain", uri, &[])), Verdict::Allow(_));
    assert_eq!(
        ["/public//a;x", "/icon", "/a/logo", "/public/admin", "/icon/"].map(allows),
        [true, true, true, false, false]
    );
}

#[test]
fn odd_names_and_forms_reach_both_verdicts() {
    let uris = ["/api/a%2Fb", "/api/a%5Cb", "/api/a%2Fadmin", "/api/admin%5Ca"];
    assert_eq!(uris.map(passes_with_token), [true, true, false, false]);
    let allows = |content_type, bytes: Vec<u8>| {
        let get = get("plain", "/pay", &[("content-type", content_type)]);
        let request = super::Request { method: "POST".into(), body: Body::Whole(bytes.into()), ..get };
        matches!(decide(request), Verdict::Allow(_))
    };
    let forms = ["amount=1&a=1&a=2;b", "amount=1&a=1;amount=9"];
    assert_eq!(forms.map(|form| allows(crate::request::FORM_TYPE, form.into())), [true, false]);
    for (index, part) in UPLOAD_PARTS.iter().enumerate() {
        assert_eq!(allows("multipart/form-data; boundary=B", upload(part)), index < 2, "{part:?}");
    }
}

#[test]
fn an_unchanged_token_passes_from_each_place() {
    let (token, bearer) = (token(None), format!("Bearer {}", token(None)));
    let (in_query, cookie) = (format!("/admin?tok={token}"), format!("a=1; tok={token}"));
    for (uri, header) in
        [("/admin", ("authorization", &*bearer)), ("/admin", ("cookie", &cookie)), (&in_query, ("a", "b"))]
    {
        assert!(matches!(decide(get("plain", uri, &[header])), Verdict::Allow(_)), "{uri} {}", header.0);
    }
}
