//! Removes the tools, prompts and resources that a caller cannot use from a server's lists.

use serde_json::Value;

use crate::decision::{Listed, Visibility};
use crate::json::{Document, Draft, MAX_TRUSTED_DEPTH};

const MAX_HELD_BYTES: usize = 8 << 20;
/// Each list's member in a result, and the member that names one of its items.
const LISTS: [(Listed, &str, &str); 3] = [
    (Listed::Tool, "tools", "name"),
    (Listed::Prompt, "prompts", "name"),
    (Listed::Resource, "resources", "uri"),
];

/// Takes the reply in chunks. It holds back a JSON value or an event until it is whole.
pub struct ListingFilter {
    visible: Visibility,
    is_event_stream: bool,
    held: Vec<u8>,
    /// How much of `held` is known to hold no event's end.
    scanned: usize,
    nesting: Nesting,
}

/// Finds where JSON ends. No chunk is marked as the last when trailers follow, so the text itself must tell.
#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Nesting {
    /// Whether the text so far leaves no object or list open.
    fn is_closed_after(&mut self, chunk: &[u8]) -> bool {
        for byte in chunk {
            match (byte, self.in_string) {
                _ if self.escaped => self.escaped = false,
                (b'\\', true) => self.escaped = true,
                (b'"', _) => self.in_string = !self.in_string,
                (b'{' | b'[', false) => self.depth += 1,
                (b'}' | b']', false) => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        self.depth == 0 && matches!(chunk.trim_ascii_end().last(), Some(b'}' | b']'))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the list is over 8 MiB, or is not JSON")]
pub struct Unfilterable;

impl ListingFilter {
    pub fn new(visible: Visibility, content_type: &str) -> Self {
        let is_event_stream = content_type.to_ascii_lowercase().starts_with("text/event-stream");
        Self { visible, is_event_stream, held: Vec::new(), scanned: 0, nesting: Nesting::default() }
    }

    /// Gives what can go on to the client now.
    pub fn push(&mut self, chunk: &[u8], is_last: bool) -> Result<Vec<u8>, Unfilterable> {
        if self.held.len() + chunk.len() > MAX_HELD_BYTES {
            return Err(Unfilterable);
        }
        self.held.extend_from_slice(chunk);
        let ready = match (is_last, self.is_event_stream) {
            (true, _) => self.held.len(),
            (false, true) => self.end_of_last_event(),
            (false, false) if self.nesting.is_closed_after(chunk) => self.held.len(),
            (false, false) => 0,
        };
        let ready: Vec<u8> = self.held.drain(..ready).collect();
        if !ready.is_empty() {
            self.held.shrink_to_fit();
        }
        self.scanned = self.held.len().saturating_sub(2);
        let text = std::str::from_utf8(&ready).map_err(|_| Unfilterable)?.trim_start_matches('\u{FEFF}');
        let filtered =
            if self.is_event_stream { self.filter_events(text)? } else { self.filter_message(text)? };
        Ok(filtered.into_bytes())
    }

    /// An event ends with a blank line, and a line with CR, LF or both.
    fn end_of_last_event(&self) -> usize {
        let mut pairs = self.held[self.scanned..].windows(2);
        let Some(start) = pairs.rposition(|pair| matches!(pair, b"\n\n" | b"\r\r" | b"\n\r")) else {
            return 0;
        };
        let end = self.scanned + start + 2;
        end + usize::from(self.held.get(end - 1..=end) == Some(b"\r\n"))
    }

    fn filter_events(&self, text: &str) -> Result<String, Unfilterable> {
        let mut filtered = String::new();
        for event in text
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .split("\n\n")
            .filter(|event| !event.trim().is_empty())
        {
            let (data, other): (Vec<_>, Vec<_>) =
                event.trim_matches('\n').lines().partition(|line| line.starts_with("data:"));
            for line in &other {
                filtered.extend([line, "\n"]);
            }
            // Text with no object in it, such as a keep-alive's, holds no list for any client.
            if data.iter().any(|line| line.contains('{')) {
                let data: Vec<&str> = data.iter().map(|line| &line["data:".len()..]).collect();
                filtered.extend(["data: ", &self.filter_message(&data.join("\n"))?, "\n"]);
            } else {
                filtered.extend(data.iter().flat_map(|line| [*line, "\n"]));
            }
            filtered.push('\n');
        }
        Ok(filtered)
    }

    fn filter_message(&self, text: &str) -> Result<String, Unfilterable> {
        if text.trim().is_empty() {
            return Ok(String::new());
        }
        let document = Document::read(text.to_owned(), MAX_TRUSTED_DEPTH).map_err(|_| Unfilterable)?;
        let mut message = Draft::from(document.json());
        match message.open() {
            // The TypeScript client takes a batch, even in answer to one request.
            Draft::List(batch) => batch.iter_mut().for_each(|each| self.filter_result(each)),
            one => self.filter_result(one),
        }
        Ok(message.compact())
    }

    fn filter_result(&self, message: &mut Draft) {
        if let Some(result) = message.members_at(&["result"]) {
            for (kind, list, naming) in LISTS {
                if let Some(Draft::List(items)) = result.get_mut(list).map(Draft::open) {
                    items.retain(|item| self.is_visible(kind, naming, item));
                }
            }
            // The list is now one caller's, so a shared cache must not keep it.
            if let Some(scope) = result.get_mut("cacheScope") {
                *scope = Value::from("private").into();
            }
        }
    }

    /// Clients differ on which of two names counts, so each must pass.
    fn is_visible(&self, kind: Listed, naming: &str, item: &Draft) -> bool {
        let Draft::Text(item) = item else { return false };
        let mut names =
            item.members().filter(|(key, _)| key == naming).map(|(_, name)| name.as_str()).peekable();
        names.peek().is_some() && names.all(|name| name.is_some_and(|name| (self.visible)(kind, &name)))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    const LIST: &str = r#"{"id":1,"result":{"tools":[{"name":"é"},{"name":"drop","x":"\"]}}}\\"}]}}"#;
    const FILTERED: &str = r#"{"id":1,"result":{"tools":[{"name":"é"}]}}"#;

    fn filter(content_type: &str) -> ListingFilter {
        ListingFilter::new(Arc::new(|_, name| name != "drop"), content_type)
    }

    #[test]
    fn the_result_is_the_same_however_the_reply_is_cut() {
        let events = |list: &str, end: &str| {
            format!(
                ": hi{end}{end}event: ping{end}data: still here{end}{end}id: 1{end}data: {list}{end}{end}"
            )
        };
        let mut cases = vec![("application/json", LIST.to_owned(), FILTERED.to_owned())];
        cases.extend(
            ["\n", "\r\n", "\r"].map(|end| ("text/event-stream", events(LIST, end), events(FILTERED, "\n"))),
        );
        for (content_type, reply, expected) in cases {
            for size in 1..reply.len() {
                let mut filter = filter(content_type);
                let sent: Vec<u8> = reply
                    .as_bytes()
                    .chunks(size)
                    .flat_map(|chunk| filter.push(chunk, false).unwrap())
                    .collect();
                assert_eq!(filter.push(b"", true).unwrap(), b"");
                assert_eq!(String::from_utf8(sent).unwrap(), expected);
            }
        }
    }

    #[test]
    fn what_is_held_back_is_bounded() {
        let mut filter = filter("application/json");
        assert!(filter.push(&vec![b' '; MAX_HELD_BYTES], false).is_ok() && filter.push(b" ", false).is_err());
    }
}
