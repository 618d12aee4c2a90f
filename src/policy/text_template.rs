//! A page or a URL with `{{ expression }}` in it. Each value is escaped for its place.

use percent_encoding::utf8_percent_encode;
use serde_json::Value;

use crate::decision::escape_html;
use crate::load::ConfigContext;
use crate::request::URL_COMPONENT;
use crate::rule::{Attributes, AvailableVariables, Rule};

const MAX_VALUE_BYTES: usize = 2048;
/// The place of each is judged from the top of the page, while other namespaces' changes wait.
const MAX_NAMESPACE_VALUES: usize = 32;

pub struct TextTemplate {
    /// Each value, after the text that comes before it.
    parts: Vec<(String, Rule, Escape)>,
    end: String,
}

#[derive(Clone, Copy)]
enum Escape {
    Html,
    Percent,
}

/// Takes all the fixed text before a value. The error says where no value can stand.
type Place = fn(&str) -> Result<Escape, &'static str>;

impl TextTemplate {
    pub fn page(text: &str, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        if cx.namespace().is_some() && text.matches("{{").count() > MAX_NAMESPACE_VALUES {
            return cx.fail(
                format!("a namespace's page may have {MAX_NAMESPACE_VALUES} expressions"),
                "remove some",
            );
        }
        Self::compile(text, in_page, available, cx)
    }

    pub fn url(text: &str, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        let in_url: Place =
            |before| if before.contains('?') { Ok(Escape::Percent) } else { Err("before the query") };
        Self::compile(text, in_url, available, cx)
    }

    fn compile(text: &str, place: Place, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        let (mut parts, mut fixed, mut rest) = (Vec::new(), String::new(), text);
        while let Some((before, after)) = rest.split_once("{{") {
            let Some((source, after)) = after.split_once("}}") else {
                return cx.fail("a `{{` is never closed", "write {{ EXPRESSION }}");
            };
            fixed.push_str(before);
            let escape = place(&fixed).map_err(|place| format!("`{{{{{source}}}}}` stands {place}"));
            let escape = cx.check(escape, "move it: a client's text could not be kept harmless there")?;
            parts.push((before.to_owned(), Rule::compile(source, available, cx)?, escape));
            rest = after;
        }
        Some(Self { parts, end: rest.to_owned() })
    }

    /// The text before the first value.
    pub fn start(&self) -> &str {
        self.parts.first().map_or(&self.end, |(before, ..)| before)
    }

    /// An expression without a value leaves a gap, because a refusal must still be sent.
    pub fn render(&self, attributes: &Attributes) -> String {
        let mut rendered = String::new();
        for (before, rule, escape) in &self.parts {
            let text = match rule.value(attributes) {
                Ok(Value::String(text)) => text,
                Ok(Value::Null) | Err(_) => String::new(),
                Ok(other) => other.to_string(),
            };
            let text = &text[..text.floor_char_boundary(MAX_VALUE_BYTES)];
            rendered.push_str(before);
            match escape {
                Escape::Html => rendered.push_str(&escape_html(text).replace('\'', "&#39;")),
                Escape::Percent => rendered.extend(utf8_percent_encode(text, URL_COMPONENT)),
            }
        }
        rendered + &self.end
    }
}

fn in_page(before: &str) -> Result<Escape, &'static str> {
    let before = before.to_ascii_lowercase();
    let is_inside = |start: &str, end: &str| before.rfind(start) > before.rfind(end);
    if is_inside("<script", "</script>") || is_inside("<style", "</style>") {
        return Err("in a script or a style sheet");
    }
    let Some(tag) = open_tag(&before) else { return Ok(Escape::Html) };
    // Only where fixed text has settled what the attribute is, and where a link leads.
    let value =
        tag.rsplit_once("href=").map(|(_, value)| value).filter(|value| value.starts_with(['"', '\'']));
    let is_in_query = value.is_some_and(|value| {
        let (quote, link) = value.split_at(1);
        let is_plain = |page: &str| {
            ["http://", "https://", "mailto:"].iter().any(|scheme| page.starts_with(scheme))
                || !page.contains([':', '&'])
        };
        !link.contains(quote) && link.split_once('?').is_some_and(|(page, _)| is_plain(page))
    });
    if is_in_query { Ok(Escape::Percent) } else { Err("in a tag, and not in the query of a link") }
}

/// The tag that the text ends in, if it ends in one.
fn open_tag(html: &str) -> Option<&str> {
    let (mut start, mut quote, mut follows_equals) = (None, None, false);
    for (index, character) in html.char_indices() {
        match (start, quote, character) {
            (None, _, '<') => {
                let next = html[index + 1..].chars().next();
                start = next
                    .is_none_or(|next| next.is_ascii_alphabetic() || "/!".contains(next))
                    .then_some(index);
            }
            (Some(_), None, '"' | '\'') if follows_equals => quote = Some(character),
            (Some(_), None, '>') => start = None,
            (Some(_), Some(open), _) if open == character => quote = None,
            _ => {}
        }
        follows_equals = character == '=' || (follows_equals && character.is_ascii_whitespace());
    }
    start.map(|start| &html[start..])
}
