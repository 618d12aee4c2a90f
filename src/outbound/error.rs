//! The ways in which a call gives no verdict.

use std::fmt::Display;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {detail}", kind.name())]
pub struct CallError {
    pub kind: ErrorKind,
    /// Never a URL or anything from the reply's body.
    pub detail: String,
}

impl CallError {
    pub fn new(kind: ErrorKind, detail: impl Display) -> Self {
        Self { kind, detail: detail.to_string() }
    }

    /// `what` ends in its verb, as in "the reply is".
    pub fn too_large(what: &str, limit: usize) -> Self {
        let limit = bytesize::ByteSize(limit as u64).to_string().replace(".0 ", " ");
        Self::new(ErrorKind::TooLarge, format_args!("{what} over {limit}"))
    }

    pub fn status(status: http::StatusCode) -> Self {
        let kind = match status.as_u16() {
            300..400 => ErrorKind::Redirect,
            // A client could bring these about at will, by making its request large or odd.
            400 | 413 | 414 | 422 | 431 => ErrorKind::Unsendable,
            500.. => ErrorKind::ServerError,
            _ => ErrorKind::BadStatus,
        };
        Self::new(kind, format_args!("HTTP {}", status.as_u16()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    Connect,
    Tls,
    Network,
    Timeout,
    ServerError,
    /// The backend is up, and its verdict is elsewhere. A sign-in service denies this way.
    Redirect,
    BadStatus,
    BadReply,
    TooLarge,
    BadPatch,
    /// The backend answered, but not with a clear yes or no.
    NoVerdict,
    /// The request cannot be put to the backend, or the backend would not read it.
    Unsendable,
    Loop,
    BreakerOpen,
    Busy,
}

impl ErrorKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Connect => "connect",
            Self::Tls => "tls",
            Self::Network => "network",
            Self::Timeout => "timeout",
            Self::ServerError => "server_error",
            Self::Redirect => "redirect",
            Self::BadStatus => "bad_status",
            Self::BadReply => "bad_reply",
            Self::TooLarge => "too_large",
            Self::BadPatch => "bad_patch",
            Self::NoVerdict => "no_verdict",
            Self::Unsendable => "unsendable",
            Self::Loop => "loop",
            Self::BreakerOpen => "breaker_open",
            Self::Busy => "busy",
        }
    }

    /// Only these count toward the breaker: one odd request must not shut out everybody's.
    pub fn is_outage(self) -> bool {
        matches!(self, Self::Connect | Self::Tls | Self::Network | Self::Timeout | Self::ServerError)
    }

    pub fn may_hide_denial(self) -> bool {
        matches!(self, Self::NoVerdict | Self::Redirect)
    }

    /// These may hide a denial, or be the client's doing, so `on_error: allow` does not cover them.
    pub fn always_refuses(self) -> bool {
        self.may_hide_denial() || matches!(self, Self::Unsendable | Self::Loop)
    }
}
