//! Turns a PostgreSQL URL, read as libpq reads it, into one that makes sqlx do the same.
//!
//! sqlx skips the parameters that it does not know, and verifies less than libpq does.
//! No mistake quotes the URL: any piece of it may be part of a password that was not encoded.

use std::path::Path;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use crate::load::{ConfigContext, nearest};

/// The parameters that sqlx reads, under libpq's names.
const SUPPORTED: [&str; 12] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// libpq's parameters that promise nothing about who is trusted. Doorward has waits and probes of its own.
const WITHOUT_EFFECT: [&str; 9] = [
    "connect_timeout",
    "fallback_application_name",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "load_balance_hosts",
    "sslcompression",
    "tcp_user_timeout",
];

const REMOVE: &str = "remove it";
const VERIFY: &str = "remove it, and use `sslmode=verify-full` to know the server";

/// libpq's other parameters: the name, its variable, the values that ask for nothing more than sqlx does, a fix.
/// A variable is listed only if it restricts the connection. The others may be meant for another program.
const UNSUPPORTED: &[(&str, Option<&str>, &[&str], &str)] = &[
    ("channel_binding", Some("PGCHANNELBINDING"), &["disable", "prefer"], VERIFY),
    ("client_encoding", None, &["utf8", "utf-8", "auto"], REMOVE),
    ("gssdelegation", None, &["0"], REMOVE),
    ("gssencmode", Some("PGGSSENCMODE"), &["disable", "prefer"], VERIFY),
    ("gsslib", None, &[], REMOVE),
    ("krbsrvname", None, &[], REMOVE),
    ("passfile", None, &[], "name the file in PGPASSFILE"),
    ("replication", None, &["0", "false", "off", "no"], REMOVE),
    ("require_auth", Some("PGREQUIREAUTH"), &[], VERIFY),
    ("requirepeer", Some("PGREQUIREPEER"), &[], REMOVE),
    ("requiressl", Some("PGREQUIRESSL"), &["0"], "use `sslmode=require`"),
    ("service", Some("PGSERVICE"), &[], "remove it, and write the service's settings in the URL"),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION"), &["tlsv1.3"], REMOVE),
    (
        "ssl_min_protocol_version",
        Some("PGSSLMINPROTOCOLVERSION"),
        &["tlsv1", "tlsv1.1", "tlsv1.2"],
        "remove it, and set it on the server",
    ),
    ("sslcertmode", Some("PGSSLCERTMODE"), &["allow"], REMOVE),
    ("sslcrl", Some("PGSSLCRL"), &[], "remove it; revocation lists are not read"),
    ("sslcrldir", Some("PGSSLCRLDIR"), &[], "remove it; revocation lists are not read"),
    ("sslnegotiation", Some("PGSSLNEGOTIATION"), &["postgres"], REMOVE),
    ("sslpassword", None, &[], "remove it, and give `sslkey` a key that is not encrypted"),
    ("sslsni", None, &["1"], REMOVE),
    (
        "target_session_attrs",
        Some("PGTARGETSESSIONATTRS"),
        &["any", "read-write", "primary"],
        "remove it, and name the primary",
    ),
];

type Parameters = Vec<(String, String)>;

pub fn compile(text: &str, cx: &ConfigContext) -> Option<String> {
    let mut url = cx.check(Url::parse(text).map_err(|_| NOT_A_URL), URL_FIX)?;
    if url.fragment().is_some() {
        return cx.fail("what follows `#` in the URL would be ignored", "write `#` as %23");
    }
    let mut parameters = parameters(&url, cx)?;
    let (mode, root) = (take(&mut parameters, "sslmode"), take(&mut parameters, "sslrootcert"));
    let mode = match mode.or_else(|| variable("PGSSLMODE")) {
        Some(mode) => Some(cx.check(
            mode.parse().map_err(|_| "the URL's `sslmode`, or else PGSSLMODE, is not a mode"),
            "use one of: disable, allow, prefer, require, verify-ca, verify-full",
        )?),
        None => None,
    };
    let root = root.or_else(|| variable("PGSSLROOTCERT")).filter(|root| !root.is_empty());

    url.query_pairs_mut().clear().extend_pairs(&parameters);
    let options = cx.check(url.as_str().parse::<PgConnectOptions>().map_err(|_| NOT_A_URL), URL_FIX)?;
    let is_socket = options.get_socket().is_some() || options.get_host().starts_with('/');
    let (mode, root) = tls(mode, root, is_socket, cx)?;
    url.query_pairs_mut().append_pair("sslmode", mode).extend_pairs(root.map(|root| ("sslrootcert", root)));
    Some(url.into())
}

const NOT_A_URL: &str = "this is not a store's URL";
const URL_FIX: &str = "write postgres://USER:PASSWORD@HOST/DATABASE, with the password percent-encoded";

/// Those to pass on to sqlx. One that is unknown, or promises what sqlx does not do, is a mistake.
fn parameters(url: &Url, cx: &ConfigContext) -> Option<Parameters> {
    let mut kept = Vec::new();
    for (index, (key, value)) in url.query_pairs().enumerate() {
        let (key, value) = match (&*key, &*value) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
            ("ssl-mode", value) => ("sslmode", value),
            ("ssl-root-cert" | "ssl-ca", value) => ("sslrootcert", value),
            other => other,
        };
        let is_of_sqlx = matches!(key, "ssl-cert" | "ssl-key" | "statement-cache-capacity")
            || (key.starts_with("options[") && key.ends_with(']'));
        if SUPPORTED.contains(&key) || is_of_sqlx {
            kept.push((key.to_owned(), value.to_owned()));
        } else if let Some((name, _, harmless, fix)) = UNSUPPORTED.iter().find(|(name, ..)| *name == key) {
            if !is_among(value, harmless) {
                return cx.fail(format!("the URL's `{name}` is not supported"), fix);
            }
        } else if !WITHOUT_EFFECT.contains(&key) {
            let fix = match nearest(key, SUPPORTED) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("remove it, or use one of: {}", SUPPORTED.join(", ")),
            };
            return cx.fail(format!("parameter {} of the URL is unknown", index + 1), fix);
        }
    }
    for (key, name, harmless, fix) in UNSUPPORTED {
        let Some(name) = name else { continue };
        let is_overridden = url.query_pairs().any(|(written, _)| written == *key);
        if !is_overridden && variable(name).is_some_and(|value| !is_among(&value, harmless)) {
            return cx.fail(format!("{name} is set in the environment, and is not supported"), fix);
        }
    }
    Some(kept)
}

/// The `sslmode` and `sslrootcert` for sqlx, which reads a root only in the two `verify` modes.
fn tls(
    mode: Option<PgSslMode>,
    root: Option<String>,
    is_socket: bool,
    cx: &ConfigContext,
) -> Option<(&'static str, Option<String>)> {
    use PgSslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
    let Some(root) = root else {
        return Some(match mode {
            Some(Disable) => ("disable", None),
            // sqlx's `allow` never tries TLS, even where the server insists.
            None | Some(Allow | Prefer) => ("prefer", None),
            Some(Require) => ("require", None),
            // Anyone can get a certificate from a public authority, so only its name proves anything.
            Some(VerifyCa | VerifyFull) => ("verify-full", Some(system_roots(cx)?)),
        });
    };
    if root == "system" {
        if !matches!(mode, None | Some(VerifyFull)) {
            return cx.fail("`sslrootcert=system` needs the name to be checked", "use `sslmode=verify-full`");
        }
        return Some(("verify-full", Some(system_roots(cx)?)));
    }
    let mode = match mode {
        Some(Disable) => return Some(("disable", None)),
        None | Some(Allow | Prefer) if is_socket => return Some(("disable", None)),
        // Under `prefer`, libpq verifies and then falls back to plain text. We do only the first.
        None | Some(Allow | Prefer | Require | VerifyCa) if webpki_roots::TLS_SERVER_ROOTS.is_empty() => {
            "verify-ca"
        }
        // A build without the `[patch]` of Cargo.toml trusts the public authorities too, so it checks the name.
        _ => "verify-full",
    };
    // sqlx takes the certificate itself from the variable, and only from there.
    if root.trim_start().starts_with("-----BEGIN") && variable("PGSSLROOTCERT").as_ref() == Some(&root) {
        return Some((mode, None));
    }
    if !Path::new(&root).is_file() {
        return cx.fail(
            "the URL's `sslrootcert`, or else PGSSLROOTCERT, names no file",
            "check the path; as for psql, it is relative to the working directory",
        );
    }
    Some((mode, Some(root)))
}

fn system_roots(cx: &ConfigContext) -> Option<String> {
    // The probe would pass over a variable that names no file, and trust more than was asked for.
    let file = variable("SSL_CERT_FILE").map(Into::into).or_else(|| openssl_probe::probe().cert_file);
    match file.filter(|file| file.is_file()) {
        Some(file) => Some(file.to_string_lossy().into_owned()),
        None => cx.fail(
            "the system's root certificates were not found",
            "name a file of them in `sslrootcert` or SSL_CERT_FILE",
        ),
    }
}

/// Removes every `key`, and gives the last, which is the one that counts.
fn take(parameters: &mut Parameters, key: &str) -> Option<String> {
    parameters.extract_if(.., |(name, _)| name == key).last().map(|(_, value)| value)
}

fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into_owned())
}

fn is_among(value: &str, known: &[&str]) -> bool {
    known.iter().any(|known| value.eq_ignore_ascii_case(known))
}
