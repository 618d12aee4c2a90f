//! The URL of a Redis or PostgreSQL store, whose password may be in a file.
//!
//! No mistake quotes the URL: any piece of it may be part of a password that was not encoded.

use std::borrow::Cow;
use std::fmt;
use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use secrecy::ExposeSecret;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use url::Url;

use crate::load::ConfigContext;

/// Written as a URL, or as `{url, password_file}`.
#[derive(Clone, Debug)]
pub struct StoreUrl(StoreSettings);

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
        let StoreSettings { url, password_file } = &self.0;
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

impl<'de> Deserialize<'de> for StoreUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StoreVisitor).map(Self)
    }
}

struct StoreVisitor;

impl<'de> Visitor<'de> for StoreVisitor {
    type Value = StoreSettings;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a URL, or `url` and `password_file`")
    }

    fn visit_str<E: de::Error>(self, url: &str) -> Result<StoreSettings, E> {
        Ok(StoreSettings { url: url.to_owned(), password_file: None })
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<StoreSettings, A::Error> {
        StoreSettings::deserialize(MapAccessDeserializer::new(map))
    }
}

impl JsonSchema for StoreUrl {
    fn schema_name() -> Cow<'static, str> {
        "StoreUrl".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"type": "string"}, generator.subschema_for::<StoreSettings>()]})
    }
}
