use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::data::Shared;
use super::tests::{compile, evaluate};
use super::*;
use crate::digest::Digest;
use crate::request::{Headers, Request, Target};

/// The rows of the manual's tables: the names in the first cell, and the example in the last.
fn manual() -> impl Iterator<Item = (Vec<&'static str>, String)> {
    let rows = include_str!("../../docs/functions.md").lines().filter(|line| line.starts_with("| `"));
    rows.map(|row| {
        let cells: Vec<&str> = row.trim_matches('|').split(" | ").collect();
        let example = cells[cells.len() - 1].trim().trim_matches('`').replace("\\|", "|");
        (cells[0].split('`').skip(1).step_by(2).collect(), example)
    })
}

#[test]
fn the_manual_lists_every_function_with_an_example_that_holds() {
    let listed: BTreeSet<_> = manual().flat_map(|(names, _)| names).collect();
    assert_eq!(listed, library::names().collect());
    for (names, example) in manual() {
        assert!(names.iter().all(|name| example.contains(&format!("{name}("))), "{example}");
        assert_eq!(evaluate(&example, "", json!(null)), Ok(true), "{example}");
    }
}

#[test]
fn the_edges_of_the_functions() {
    for source in [
        r#"cidr("10.0.0.0/8").containsIP("::ffff:10.1.2.3") && cidr("10.0.0.0/8").containsIP(ip("::ffff:a01:203"))"#,
        r#"!cidr("::/0").containsIP("10.0.0.1") && !cidr("0.0.0.0/0").containsIP("::1")"#,
        r#"cidr("10.9.9.9/8").containsIP("10.255.255.255") && !cidr("10.0.0.0/8").containsIP("11.0.0.0")"#,
        r#"!["010.0.0.1", "10.1", " 10.0.0.1", "10.0.0.1:80", "[::1]", "::ffff:10.0.0.1"].exists(a, isIP(a))"#,
        r#"!["010.0.0.0/8", "10.0.0.0/08", "10.0.0.0/+8", "10.0.0.0/33", "::ffff:a00:0/104"].exists(n, isCIDR(n))"#,
        r#"type(ip("::1")) == net.IP && type(now) == google.protobuf.Timestamp"#,
        r#"claims.`a.b` == 1 && has(claims.`a.b`) && !has(claims.`realm.roles`) && request.headers.`X-Tenant` == "a""#,
        r#""aé".split("") == ["a", "é"] && "abc".split("", 2) == ["a", "bc"] && "".split("") == []"#,
        r#""a,b,".split(",") == ["a", "b", ""] && "a,b".split(",", 0) == [] && "a".split("", 0) == []"#,
        r#""aa".replace("a", "bb", 1) == "bba" && "a".replace("", "-") == "-a-" && "aa".replace("a", "", -1) == """#,
        r#"[[1], [2, 3]].all(i, row, row.all(j, cell, cell == i + j + 1))"#,
        r#"cel.bind(request, {"path": 1}, request.path == 1) && cel.bind(math, [1], math.size() == 1)"#,
        r#"request.?sni.orValue("none") == "none" && request.?metadata["a"].b.orValue(1) == 1"#,
    ] {
        assert_eq!(evaluate(source, "", json!(null)), Ok(true), "{source}");
    }
}

#[test]
fn nothing_builds_or_searches_past_the_budget() {
    let body = json!({"text": "x".repeat(100_000), "items": Vec::from_iter(0..2000)});
    let doubled = |step: &str| format!("cel.bind(a, {step}, ").repeat(12) + "true" + &")".repeat(12);
    for source in [
        format!("cel.bind(a, request.body.text, {})", doubled("a + a")),
        format!("cel.bind(a, request.body.items, {})", doubled("[a, a]")),
        format!("cel.bind(a, request.body.items, {})", doubled("{1: a, 2: a}")),
        format!("[request.body.items]{}.size() > 0", ".map(a, [a, a, a, a])".repeat(8)),
        format!(
            "cel.bind(a, request.body.text.replace('x', '{}'), base64.encode(bytes(a)) != '')",
            "x".repeat(150)
        ),
        "request.body.text.replace('', request.body.text) != ''".into(),
        "request.body.items.map(i, '').join(request.body.text) != ''".into(),
        "request.body.text.replace('x', 'xxxxxxxxxxxx').split('').size() > 0".into(),
        "lists.range(600000).size() == lists.range(600000).size()".into(),
        "request.body.items.transformList(i, v, request.body.text).size() > 0".into(),
        "request.body.items.all(i, a, request.body.items.all(j, b, true))".into(),
        "request.body.items.all(a, sets.contains(request.body.items, request.body.items))".into(),
        format!("cel.bind(a, lists.range(900000), {}true)", "a == a && ".repeat(700)),
        "lists.range(200000).distinct().size() > 0".into(),
    ] {
        let failure = evaluate(&format!("{source} || true"), "", body.clone()).unwrap_err();
        assert!(
            failure == "it builds too many values" || failure == "it took too many steps",
            "{source}: {failure}"
        );
    }
}

#[test]
fn the_deepest_metered_rule_fits_a_threads_stack() {
    let source = format!("{}''{} != ''", "strings.quote(".repeat(19), ")".repeat(19));
    assert_eq!(evaluate(&source, "", json!(null)), Ok(true));
}

#[test]
fn a_rule_that_can_multiply_nothing_has_no_meter_and_stays_on_its_thread() {
    for source in ["cidr('10.0.0.0/8').containsIP(request.source_ip)", "claims.a + 'x' in [claims.b, 'c']"] {
        let compiled = Compiled::parse(source).unwrap();
        assert!(
            !compiled.loops && !format!("{:?}", compiled.expression).contains(library::SPEND),
            "{source}"
        );
    }
    assert!(Compiled::parse("sets.intersects(claims.a, claims.b)").unwrap().loops);
}

#[test]
fn what_a_rule_reads_is_seen_through_bindings_and_optionals() {
    let headers = Headers::from_map([("x_role".into(), "admin".into())]);
    let request = Request { headers, ..Request::default() };
    let target = Target { query: "Role=admin".into(), ..Target::default() };
    for source in [
        "cel.bind(h, request.headers, !('X-Role' in h))",
        "cel.bind(h, request.headers, cel.bind(g, h, [1].all(request, !g[?'x-role'].hasValue())))",
        "cel.bind(name, 'X-Role', !(name in request.headers))",
        "!has(request.headers.`x-role`)",
        "request.headers[?'x-role'].optMap(role, role != 'admin').orValue(true)",
        "cel.bind(q, request.query, q.?role.orValue('') != 'admin')",
    ] {
        let rule = compile(source).unwrap();
        let result = rule.holds(&Attributes::of_request(&request, &target, None));
        assert!(matches!(result, Err(EvalError::Ambiguous(_))), "{source}: {result:?}");
        assert!(source.contains("query") || rule.reads().headers().eq(["x-role"]), "{source}");
        assert!(!rule.reads().only_caller(), "{source}");
    }
    assert!(!compile("cel.bind(claims, request.path, claims == '/')").unwrap().reads().only_caller());
    assert!(!compile("claims.all(k, v, v == request.path)").unwrap().reads().only_caller());
}

#[test]
fn mistakes_come_with_a_fix_that_fits() {
    let names = (0..900).map(|n| format!("'user{n}@a.b'")).collect::<Vec<_>>().join(", ");
    for (source, cause, fix) in [
        ("cidr('10.0.0.0').containsIP('::1')", "\"10.0.0.0\" is not a network", "/32"),
        ("cidr('10.0.0.0/8').containsIP('10.0.0.0/9')", "is not an address", "`containsCIDR`"),
        ("ip('::ffff:1.2.3.4').isLoopback()", "is not an address", "without `::ffff:`"),
        ("sets.contain([], [])", "unknown function `sets.contain`", "`sets.contains`"),
        ("containsIP('::1')", "`containsIP` is not called this way", "functions.md"),
        ("[1].all(a, a, true)", "the same name", "check the rule"),
        ("request.?headers.hasValue()", "never missing", "remove the `?`"),
        ("cel.bind(r, request, true)", "`request` is used as a whole", "name a member"),
        (&format!("{}''{}", "strings.quote(".repeat(20), ")".repeat(20)), "chains too many", "simplify"),
        ("has(data.staff)", "`data` is used as a whole", "`data.NAME`"),
        ("claims.a = 'x and y'", "not valid CEL", "compares with `==`"),
        ("claims.a == 1 AND claims.b", "not valid CEL", "`&&`"),
        ("claims.a == “x”", "not valid CEL", "straight quotes"),
        ("claims.a in [\"x\"", "not valid CEL", "single quotes"),
        ("claims.a claims.b", "not valid CEL", "check the rule"),
        (&format!("claims.email in [{names}]"), "longer than 8 KiB", "`data`"),
        (&"true && ".repeat(1025), "longer than 8 KiB", "must all hold"),
    ] {
        let found = Rule::restore(source).unwrap_err();
        assert!(found.cause.contains(cause) && found.fix.contains(fix), "{source}: {found:?}");
    }
}

fn on_data(source: &str, content: Value) -> Result<Value, String> {
    let data = Data::new([("d".into(), Some(Dataset::new(content, Digest::default()).into()))].into());
    let rule = Rule::restore(source).unwrap().with_data(&data).unwrap();
    rule.value(&Attributes::of_caller(None)).map_err(|error| error.to_string())
}

#[test]
fn data_gives_what_the_same_value_written_in_the_rule_gives() {
    let long = json!(["a", "b", "c", "d", 1, 2.0, 2.5, u64::MAX / 4, true, null, [1], {"a": 1}]);
    let table = json!({"a": ["x", "y"], "b": {"c": 1}, "long": long});
    let of_list =
        ["'a' in $", "'z' in $", "1.0 in $", "1u in $", "2 in $", "2.5 in $", "3 in $", "false in $"];
    let more = [
        "null in $",
        "[1] in $",
        "{'a': 1} in $",
        "$[10]",
        "$ + [1]",
        "[1] + $",
        "$.reverse()",
        "$.flatten()",
    ];
    let of_table = [
        "$.a == ['x', 'y'] && ['x', 'y'] == $.a && {'c': 1} == $.b && $.a in [['x', 'y']]",
        "$.a.join('-') + '%s'.format([$.a])",
        "[$.?b.c.orValue(0), $[?'z'].orValue(0), cel.bind(t, $, t.b.c), [$][0].a[1], size($), has($.z)]",
        "$.transformMap(k, v, size(v))",
        "sets.intersects($.long, ['z', 'a']) && sets.contains($.a, ['y']) && type($) == map",
        "$",
    ];
    let on_lists = of_list.into_iter().chain(more).map(|source| (source, &long));
    for (source, content) in on_lists.chain(of_table.map(|source| (source, &table))) {
        let written = on_data(&source.replace('$', &content.to_string()), json!([])).unwrap();
        assert_eq!(on_data(&source.replace('$', "data.d"), content.clone()), Ok(written), "{source}");
    }
}

#[test]
fn a_search_of_data_for_a_type_that_it_lacks_fails() {
    let failure = Err("it looks for the type int in data that has only string".into());
    assert_eq!(on_data("!(42 in data.d)", json!(["42"])), failure);
    assert_eq!(on_data("!(42 in data.d)", json!({"42": true})), failure);
    assert_eq!(on_data("!sets.intersects(data.d, [42])", json!(["42"])), failure);
    assert_eq!(on_data("42 in data.d", json!([])), Ok(false.into()));
    let unbound = Rule::restore("1 in data.d || true").unwrap().holds(&Attributes::of_caller(None));
    assert_eq!(unbound, Err(EvalError::NoData("d".into())));
}

#[test]
fn data_is_never_copied_on_its_way_through_a_rule() {
    let set = Dataset::new(json!({"a": {"b": [1]}}), Digest::default());
    let data = Data::new([("d".into(), Some(set.into()))].into());
    for source in
        ["data.d", "data.d['a'].b", "data.d.?a.b.orValue([])", "cel.bind(t, data.d, t.a)", "[data.d][0].a"]
    {
        let rule = Rule::restore(source).unwrap().with_data(&data).unwrap();
        let is_shared =
            rule.evaluate(&Attributes::of_caller(None), |value| Ok(value.downcast_ref::<Shared>().is_some()));
        assert_eq!(is_shared, Ok(true), "{source}");
    }
}
