use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

/// Texts with long values, escapes, spacing and keys that nearly repeat.
fn text() -> impl Strategy<Value = String> {
    const SCALARS: &[&str] = &[
        "null",
        "true",
        "false",
        "0",
        "-1.50",
        "1e+999",
        r#""""#,
        r#""é\n\u0041\"]}\\""#,
        r#""\ud83d\ude00""#,
    ];
    const KEYS: &[&str] = &["a", "b", "A", r"\u0062", "k", "\u{212A}", "", r#"\""#];
    let long = format!("\"{}\"", "x".repeat(1100));
    let scalar = prop_oneof![9 => select(SCALARS).prop_map(String::from), 1 => Just(long)];
    scalar.prop_recursive(4, 24, 4, |inner| {
        let member = (select(KEYS), inner.clone()).prop_map(|(key, value)| format!("\"{key}\" :\t{value}"));
        prop_oneof![
            prop::collection::vec(inner, 0..4).prop_map(|items| format!("[ {}]", items.join(",\r\n"))),
            prop::collection::vec(member, 0..4).prop_map(|members| format!("{{{} }}", members.join(" ,"))),
        ]
    })
}

fn has_repeat(json: Json) -> bool {
    let names: Vec<_> = json.members().map(|(name, _)| fold(&name)).collect();
    (1..names.len()).any(|index| names[..index].contains(&names[index]))
        || json.items().chain(json.members().map(|(_, value)| value)).any(has_repeat)
}

fn open_all(draft: &mut Draft) {
    match draft.open() {
        Draft::List(items) => items.iter_mut().for_each(open_all),
        Draft::Object(members) => members.values_mut().for_each(open_all),
        _ => {}
    }
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn a_text_is_accepted_when_serde_json_accepts_it(text in text(), place: Index, byte: Option<u8>) {
        let mut bytes = text.into_bytes();
        let place = place.index(bytes.len());
        bytes.splice(place..=place, byte);
        let theirs = serde_json::from_slice::<Value>(&bytes).ok();
        let ours = Document::read(bytes, MAX_DEPTH).ok();
        prop_assert_eq!(ours.map(|document| document.json().compact().parse().unwrap()), theirs);
    }

    #[test]
    fn each_part_knows_its_own_oddities(text in text()) {
        let document = Document::read(text, MAX_DEPTH).unwrap();
        let json = document.json();
        for part in json.items().chain(json.members().map(|(_, value)| value)).chain([json]) {
            prop_assert_eq!(part.require_one_reading().is_err(), has_repeat(part));
        }
    }

    #[test]
    fn an_unambiguous_text_is_written_as_serde_json_writes_it(text in text()) {
        if let Ok(document) = Document::read_unambiguous(text.clone()) {
            let value: Value = text.parse().unwrap();
            prop_assert_eq!(document.json().compact(), value.to_string());
            for mut draft in [Draft::from(document.json()), Draft::from(value.clone())] {
                open_all(&mut draft);
                prop_assert_eq!(draft.compact(), value.to_string());
            }
        }
    }
}

#[test]
fn what_could_be_read_two_ways_is_refused() {
    for text in [
        r#"{"a":1,"a":2}"#,
        r#"{"a":1,"\u0061":2}"#,
        r#"[{"x":{"name":1,"Name":2}}]"#,
        r#"{"params":1,"paramſ":2}"#,
        r#"{"a":{"\u0024serde_json::private::Number":"1"}}"#,
        r#"{"a":1} {"a":2}"#,
        r#"{"a":"\ud800"}"#,
        r#"{"\udc00":1}"#,
        "[NaN]",
    ] {
        assert!(Document::read_unambiguous(text).is_err(), "{text}");
    }
}

#[test]
fn numbers_keep_their_digits() {
    let text = r#"{"b":12345678901234567890123,"a":[0.10,-0.0,1.000000000000000000001]}"#;
    assert_eq!(Document::read_unambiguous(text).unwrap().json().compact(), text);
}

#[test]
fn nesting_is_bounded() {
    let read = |depth| Document::read_unambiguous(format!("{}1.5{}", "[".repeat(depth), "]".repeat(depth)));
    assert!(read(MAX_DEPTH).is_ok());
    assert_eq!(read(MAX_DEPTH + 1).err(), Some(Malformed::TooDeep(64)));
}
