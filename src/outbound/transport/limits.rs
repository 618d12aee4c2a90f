//! How much of a reply is read.

use http::HeaderMap;

use crate::load::{ConfigContext, Size};

#[derive(Clone, Copy, Debug)]
pub struct ReplyLimits {
    pub body_bytes: usize,
    /// Of the names and the values.
    pub header_bytes: usize,
}

impl Default for ReplyLimits {
    fn default() -> Self {
        Self { body_bytes: 1 << 20, header_bytes: 16 << 10 }
    }
}

impl ReplyLimits {
    /// From the settings `max_reply_bytes` and `max_reply_header_bytes`.
    pub fn compile(body: Option<Size>, headers: Option<Size>, cx: &ConfigContext) -> Self {
        let default = Self::default();
        Self {
            body_bytes: cx.size("max_reply_bytes", body, 16 << 20).unwrap_or(default.body_bytes),
            header_bytes: cx
                .size("max_reply_header_bytes", headers, 128 << 10)
                .unwrap_or(default.header_bytes),
        }
    }

    pub(super) fn fit(self, headers: &HeaderMap) -> bool {
        headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>()
            <= self.header_bytes
    }
}
