//! The URL of a Redis or PostgreSQL store, whose password may be in a file.
//!
//! No mistake quotes the URL: any piece of it may be part of a password that was not encoded.

use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use secrecy::ExposeSecret;
use serde::Deserialize;
use url::Url;

use crate::load::{ConfigContext, TextOr};

/// Written as a URL, or as `{url, password_file}`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct StoreUrl(TextOr<StoreSettings>);

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct StoreSettings {
    url: String,
    /// The password as it is, with no encoding.
    password_file: Option<PathBuf>,
}

impl StoreUrl {
    /// The URL with its password in it.
    pub fn compile(&self, cx: &ConfigContext) -> Option<String> {
        let (url, password_file) = match &self.0 {
            TextOr::Text(url) => (url, &None),
            TextOr::Map(StoreSettings { url, password_file }) => (url, password_file),
        };
        if has_cut_password(url) {
            return cx.fail(
                "the password in this URL has a `/`, `?` or `#`, which ends it early",
                "write {url: URL, password_file: FILE}, or encode them as %2F, %3F and %23",
            );
        }
        let Some(path) = password_file else { return Some(url.clone()) };
        let password = cx.key("password_file").secret(path)?;
        let cx = cx.key("url");
        let parsed = Url::parse(url).ok().filter(|url| url.scheme() != "sqlite");
        let mut url = cx.check(
            parsed.ok_or("this is not a Redis or PostgreSQL URL"),
            "write SCHEME://USER@HOST or SCHEME://HOST, or remove `password_file`",
        )?;
        if url.password().is_some() || url.query_pairs().any(|(key, _)| key == "pass" || key == "password") {
            return cx.fail("the URL has a password, and so does `password_file`", "keep one");
        }
        let encoded = utf8_percent_encode(password.expose_secret(), NON_ALPHANUMERIC).to_string();
        // A socket's URL has no host, and so no place for a password but its query.
        if url.set_password(Some(&encoded)).is_err() {
            let key = if url.scheme().starts_with("postgres") { "password" } else { "pass" };
            url.query_pairs_mut().append_pair(key, password.expose_secret());
        }
        Some(url.into())
    }
}

/// Whether the `@` that ends a password comes after the place where a parser ends the host.
fn has_cut_password(url: &str) -> bool {
    let Some((_, rest)) = url.split_once("://").filter(|(scheme, _)| *scheme != "sqlite") else {
        return false;
    };
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let Some((before_at, _)) = tail.split_once('@').filter(|_| authority.contains(':')) else { return false };
    let is_in_parameter = before_at.split_once('?').is_some_and(|(_, query)| query.contains('='));
    !is_in_parameter || Url::parse(url).is_err()
}
