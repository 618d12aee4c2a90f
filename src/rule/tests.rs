use cel::context::VariableResolver;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::selection::Selection;
use super::*;
use crate::json::Document;
use crate::load::compile_for_test;
use crate::request::{Headers, Peer, Principal, Request, Target};

pub(super) fn compile(source: &str) -> Result<Rule, String> {
    let params = ["id".to_owned()];
    let available =
        AvailableVariables { request: true, body: true, params: Some(&params), ..Default::default() };
    compile_for_test(json!(source), |source: &String, cx| Rule::compile_condition(source, available, cx))
}

pub(super) fn evaluate(source: &str, query: &str, body: serde_json::Value) -> Result<bool, String> {
    let claims = json!({
        "groups": ["ops"], "team": "admins-old", "realm": {"roles": ["a"]}, "kubernetes.io": {"namespace": "shop"},
        "a.b": 1, "scp": "read write",
    });
    let principal = Principal::new("corp".into(), "u1".into(), claims.as_object().unwrap().clone(), None);
    let request =
        Request { headers: Headers::from_map([("x-tenant".into(), "a".into())]), ..Request::default() };
    let target = Target { query: query.into(), ..Target::default() };
    let body = Document::from_value(&body).unwrap();
    let attributes =
        Attributes { body: Some(&body), ..Attributes::of_request(&request, &target, Some(&principal)) };
    compile(source).unwrap().holds(&attributes).map_err(|failure| failure.to_string())
}

#[test]
fn rules_read_the_attributes() {
    for source in [
        r#""ops" in claims.groups && "a" in claims.realm.roles"#,
        r#"claims["kubernetes.io"].namespace == "shop" && !has(claims.a)"#,
        r#"request.headers["X-Tenant"] == "a" && "X-TENANT" in request.headers && request.headers["X-" + "Tenant"] == "a""#,
        r#"identity.subject.matches("^u[0-9]$") && "write" in identity.scopes"#,
        r#"request.body.amount > 100 && request.body.amount < 1e3 && request.body.count == 2.0"#,
        r#"claims.groups.map(g, g + "!").filter(g, g != "").exists(claims, claims == "ops!")"#,
        r#"request.query.q == "a b" && now > timestamp("2020-01-01T00:00:00Z")"#,
        r#"string(base64.decode("Pz8_Pg")) == "???>" && base64.decode("Pz8/Pg==") == b"???>""#,
        r#"claims.groups.all(base64, base64.startsWith("o"))"#,
        r#"claims.?missing.orValue("x").upperAscii() == "X" && !has(request.source_ip)"#,
    ] {
        assert_eq!(
            evaluate(source, "q=a+b&t=1&t=2", json!({"amount": 100.5, "count": 2})),
            Ok(true),
            "{source}"
        );
    }
}

#[test]
fn a_rule_that_cannot_be_judged_fails_without_quoting_the_request() {
    for (source, query, failure) in [
        (r#""admins" in claims.team"#, "", "`in` does not take (string, string)"),
        ("claims.level > 1", "", "there is no `level`"),
        ("claims.team", "", "it gave a string, not true or false"),
        (r#"request.source_ip != "10.0.0.1""#, "", "there is no `source_ip`"),
        ("claims[request.query.k] == 1", "k=hush", "a key is missing"),
        ("size(base64.decode(request.query.k)) > 0", "k=hush!", "`base64.decode` refused its argument"),
        ("int(request.query.k) == 1", "k=hush", "`int` refused its argument"),
        (
            r#"request.query.k != "b""#,
            "k=a&k=b",
            "it reads a query parameter that is repeated, or spelt another way",
        ),
        (
            r#"request.query.k != "b""#,
            "k=a&K[]=b",
            "it reads a query parameter that is repeated, or spelt another way",
        ),
    ] {
        assert_eq!(evaluate(source, query, json!(null)), Err(failure.into()), "{source}");
    }
}

#[test]
fn loops_are_bounded_even_where_errors_are_swallowed() {
    let body = json!({"items": vec![1; 2000]});
    assert_eq!(evaluate("request.body.items.all(a, a == 1)", "", body.clone()), Ok(true));
    for source in [
        "request.body.items.all(a, request.body.items.all(b, a == b)) || true",
        "request.body.items.map(a, request.body.items.filter(b, false)).size() > 0",
    ] {
        assert_eq!(evaluate(source, "", body.clone()), Err("it took too many steps".into()), "{source}");
    }
}

#[test]
fn mistakes_are_found_at_load() {
    for (source, cause) in [
        ("claim.sub == 1", "unknown variable `claim`"),
        ("request.pth == 1", "`request` has no member `pth`"),
        ("claims.sub.startswith('a')", "unknown function `startswith`"),
        ("request.params.order == 1", "the route's path has no `{order}`"),
        ("mcp.name == 'a'", "`mcp` has no value here"),
        ("claims.sub.matches('(')", "the pattern is not valid"),
        ("claims.sub = 1", "not valid CEL"),
        ("'admin'", "does not give true or false"),
        (&format!("{}true{}", "(".repeat(40), ")".repeat(40)), "nests more than 32 levels"),
        (&"true && ".repeat(1025), "longer than 8 KiB"),
    ] {
        let found = compile(source).err().unwrap_or_default();
        assert!(found.contains(cause), "{source}: {found}");
    }
}

#[test]
fn the_last_turn_within_the_budget_counts_and_the_next_does_not() {
    let (attributes, reads) = (Attributes::of_caller(None), Reads::default());
    let resolver = resolver::Resolver::new(&attributes, &reads, &[]).unwrap();
    assert!(
        (0..100_000).all(|_| resolver.resolve(budget::STEP).is_some()) && resolver.budget.check().is_ok()
    );
    assert!(resolver.resolve(budget::STEP).is_none() && resolver.budget.check().is_err());
}

#[test]
fn a_rule_builds_only_what_it_reads_and_no_more_than_the_bound() {
    let zeros = |count: usize| json!({"name": "a", "items": vec![0; count]});
    let most = crate::json::MAX_BUILT_VALUES - 2;
    for count in [0, 3, 511, 512, most] {
        assert_eq!(evaluate(&format!("size(request.body.items) == {count}"), "", zeros(count)), Ok(true));
    }
    let too_many = Err("it reads over 524288 values of the body".into());
    assert_eq!(evaluate("size(request.body.items) > 0 || true", "", zeros(most + 1)), too_many);
    assert_eq!(
        evaluate("request.body.name == 'a' && has(request.body.items)", "", zeros(most + 1)),
        Ok(true)
    );
}

fn any_body() -> impl Strategy<Value = serde_json::Value> {
    let scalar = select(vec![json!(null), json!(0), json!(1), json!("a"), json!("b")]);
    let inner = scalar.prop_recursive(3, 16, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(serde_json::Value::from),
            prop::collection::vec((select(&["a", "b", "c"][..]), inner), 0..4)
                .prop_map(serde_json::Value::from_iter),
        ]
    });
    (inner.clone(), inner).prop_map(|(a, b)| json!({"a": a, "b": b}))
}

/// Expressions that read the body through every construct that narrows a selection, and some that do not.
fn any_reading() -> impl Strategy<Value = String> {
    const STEPS: &[&str] = &[
        "$.a",
        "$.b",
        "$.?a.orValue({})",
        "$['b']",
        "$[0]",
        "$[?'a'].b.orValue(1)",
        "$['' + 'a']",
        "$[?1].orValue([])",
        "size($)",
        "$.size()",
        "has($.a)",
        "has($.?a.b)",
        "('a' in $)",
        "(1 in $)",
        "[$][0]",
        "($ == {'a': 1})",
        "$.exists(x, x.a == 1)",
        "$.all(x, has(x.b))",
        "$.exists(x, x == 'a')",
        "$.exists_one(x, size(x) == 1)",
        "$.filter(x, has(x.a)).size()",
        "$.exists(x, x.exists(x, x == 1))",
        "$.exists(x, x.exists(y, y == x.a))",
        "$.?a.optMap(v, v.b).orValue(0)",
        "$.exists(request, request.body == 1)",
        "cel.bind(v, $, v.a)",
        "cel.bind(v, $, v)",
        "cel.bind(v, $, 1)",
        "cel.bind(v, $, cel.bind(v, v.b, has(v.a) ? v.a : size(v)))",
        "cel.bind(k, 'a', $[k])",
        "$.exists(k, v, v.a == 1)",
        "$.all(k, v, k != 'a' || v == 1)",
        "$.existsOne(k, v, k == 0)",
        "$.transformMap(k, v, has(v.a), v.a)",
        "$.transformList(k, v, size(v)).sort()",
        "sets.contains($, [1])",
        "$.`a`",
    ];
    prop::collection::vec(select(STEPS), 1..4).prop_map(|steps| {
        steps.iter().fold("request.body".to_owned(), |inner, step| step.replace('$', &inner))
    })
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn a_rule_gives_the_same_on_its_selection_as_on_the_whole_body(
        (first, second) in (any_reading(), any_reading()),
        bodies in prop::collection::vec(any_body(), 40),
    ) {
        // Both operands add to the selection, and only the first is evaluated.
        let source = format!("true ? {first} : {second}");
        let narrow = Compiled::parse(&source).unwrap();
        let mut reads = Reads::default();
        reads.of(Variable::named("request.body").unwrap()).selection = Selection::Whole;
        let whole = Compiled { source, expression: narrow.expression.clone(), reads, ..Compiled::default() };
        let (narrow, whole) = (Rule { compiled: narrow.into(), data: None }, Rule { compiled: whole.into(), data: None });
        for body in bodies {
            let document = Document::from_value(&body).unwrap();
            let attributes = Attributes { body: Some(&document), ..Attributes::of_caller(None) };
            prop_assert_eq!(narrow.value(&attributes).ok(), whole.value(&attributes).ok(), "on {}", body);
        }
    }
}

/// JSON whose objects may repeat a key, in either case.
fn any_odd_text() -> impl Strategy<Value = String> {
    select(&["1", "2", "null", r#""a""#][..]).prop_map(String::from).prop_recursive(3, 16, 3, |inner| {
        let key = select(&["a", "a", "b", "b", "A", r"\u0062", "c", "C"][..]);
        let member = (key, inner.clone()).prop_map(|(key, value)| format!(r#""{key}":{value}"#));
        prop_oneof![
            1 => prop::collection::vec(inner, 0..3).prop_map(|items| format!("[{}]", items.join(","))),
            3 => prop::collection::vec(member, 0..4).prop_map(|members| format!("{{{}}}", members.join(","))),
        ]
    })
}

/// As a parser would read it that takes the first or the last of a repeated key, and may merge two cases of one.
fn parsed(json: crate::json::Json, takes_last: bool, merges_cases: bool) -> serde_json::Value {
    let parse = |inner| parsed(inner, takes_last, merges_cases);
    match json.shape() {
        crate::json::Shape::List => json.items().map(parse).collect(),
        crate::json::Shape::Object => {
            let mut object = serde_json::Map::new();
            for (key, value) in json.members() {
                let has_twin =
                    json.members().filter(|(other, _)| other.eq_ignore_ascii_case(&key)).count() > 1;
                let key = if merges_cases && has_twin { key.to_lowercase() } else { key.into_owned() };
                if takes_last || !object.contains_key(&key) {
                    object.insert(key, parse(value));
                }
            }
            object.into()
        }
        _ => json.text().parse().unwrap(),
    }
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn a_rule_that_reads_no_oddity_gives_the_same_for_every_parser(
        source in any_reading(),
        texts in prop::collection::vec(any_odd_text(), 40),
    ) {
        let rule = Rule::restore(&source).unwrap();
        for text in texts {
            let document = Document::read(text.clone(), 64).unwrap();
            let attributes = Attributes { body: Some(&document), ..Attributes::of_caller(None) };
            let ours = rule.value(&attributes);
            if rule.reads().an_oddity(&attributes) {
                prop_assert_eq!(ours, Err(EvalError::Ambiguous(oddity::WHY)));
                continue;
            }
            for (takes_last, merges_cases) in [(false, false), (false, true), (true, false), (true, true)] {
                let theirs = Document::from_value(&parsed(document.json(), takes_last, merges_cases)).unwrap();
                let theirs = rule.value(&Attributes { body: Some(&theirs), ..attributes });
                prop_assert_eq!(ours.as_ref().ok(), theirs.as_ref().ok(), "on {}", text);
            }
        }
    }
}

/// A wrong `Varies::PerCaller` would give one request's header to all the later ones of its credential.
#[test]
fn a_variable_that_is_kept_for_the_credential_is_the_same_in_every_request() {
    let principal = Principal::new("corp".into(), "u1".into(), serde_json::Map::new(), None);
    let (text, pairs) = (|| "a".into(), || vec![("a".into(), "a".into())]);
    let peer = Peer { principal: text(), certificate_subject: text(), ..Peer::default() };
    let headers = Headers::from_map(pairs());
    let request = Request {
        method: text(),
        scheme: text(),
        headers,
        peer,
        context: pairs(),
        destination: crate::request::Destination::new(Some(([10, 0, 0, 2], 443).into()), "a"),
        sni: text(),
        metadata: crate::request::FilterMetadata::new([("a".to_owned(), json!({}))].into_iter().collect()),
        ..Request::default()
    };
    let source_ip = Some([10, 0, 0, 1].into());
    let target =
        Target { host: text(), path: text(), params: pairs(), query: text(), source_ip, ..Target::default() };
    let body = Document::empty_object();
    let bare = Attributes::of_caller(Some(&principal));
    let mcp = Some(McpAttributes::named("a", "a"));
    let (lookups, response) = ([(text(), body.clone())], ServiceResponse::new(200, pairs(), "1".into()));
    let mut denial = crate::decision::Denial::bad_request("a");
    denial.approval_id = Some("a".into());
    let full = Attributes {
        body: Some(&body),
        mcp,
        lookups: &lookups,
        response: Some(&response),
        denial: Some(&denial),
        ..Attributes::of_request(&request, &target, Some(&principal))
    };
    for variable in variables::VARIABLES.iter().filter(|variable| variable.name != variables::DATA) {
        let rule = Rule::restore(&variable.name.replace("lookups", "lookups.a")).unwrap();
        assert_eq!(rule.reads().only_caller(), rule.value(&bare) == rule.value(&full), "{}", variable.name);
    }
}

#[test]
fn the_manual_lists_every_variable() {
    let manual = include_str!("../../docs/rules.md");
    for variable in variables::VARIABLES {
        let is_listed = |line: &str| {
            line.split('|').nth(1).is_some_and(|cell| cell.contains(&format!("`{}`", variable.name)))
        };
        assert!(manual.lines().any(is_listed), "{}", variable.name);
    }
}

#[test]
fn a_rule_that_held_is_remembered_only_for_that_caller_and_only_if_it_reads_nothing_else() {
    let caller = |name: &str| Principal::new("corp".into(), name.into(), Default::default(), None);
    let (alice, bob) = (caller("alice"), caller("bob"));
    let holds = |rule: &Rule, principal: &Principal, method: &str| {
        let (request, target) = (Request { method: method.into(), ..Request::default() }, Target::default());
        let principal = Some(principal);
        rule.holds(&Attributes::of_request(&request, &target, principal)).unwrap()
    };
    let is_alice = compile("identity.subject == 'alice'").unwrap();
    let reads = compile("identity.subject == 'alice' && request.method == 'GET'").unwrap();
    // More than a caller has slots for, so that some share one with `is_alice`.
    let others: Vec<_> =
        (0..32).map(|n| compile(&format!("identity.subject == 'user{n}'")).unwrap()).collect();
    for _ in 0..2 {
        assert!(holds(&is_alice, &alice, "GET") && !holds(&is_alice, &bob, "GET"));
        assert!(holds(&reads, &alice, "GET") && !holds(&reads, &alice, "PUT"));
        assert!(others.iter().all(|rule| !holds(rule, &alice, "GET")));
    }
}
