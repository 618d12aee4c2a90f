//! Reads a Redis URL, and refuses the parts that the client would ignore.
//!
//! No mistake quotes the URL: any piece of it may be part of a password that was not encoded.

use redis::{Client, ConnectionAddr};

use crate::load::{ConfigContext, Reach};

pub fn client(text: &str, cx: &ConfigContext) -> Option<Client> {
    let (Some(url), Ok(client)) = (redis::parse_redis_url(text), Client::open(text)) else {
        return cx.fail("this is not a Redis URL", "write redis://HOST:PORT, or rediss:// for TLS");
    };
    let info = client.get_connection_info();
    if let Some(namespace) = cx.namespace() {
        check_reach(info.addr(), &namespace.reach, cx)?;
    }
    let is_socket = matches!(info.addr(), ConnectionAddr::Unix(_));
    let known: &[&str] = if is_socket { &["protocol", "db", "user", "pass"] } else { &["protocol"] };
    // Other clients' tuning, such as `dial_timeout`, promises nothing that matters here.
    let is_tuning =
        |key: &str| ["timeout", "pool", "retr", "keepalive"].iter().any(|word| key.contains(word));
    if let Some((index, (key, _))) =
        url.query_pairs().enumerate().find(|(_, (key, _))| !known.contains(&&**key) && !is_tuning(key))
    {
        let fix = match key.to_lowercase().as_str() {
            _ if is_socket => "a socket's URL takes only `db`, `user`, `pass` and `protocol`",
            "db" | "database" => "write the database as the path: redis://HOST:PORT/NUMBER",
            "user" | "username" | "pass" | "password" => "write redis://USER:PASSWORD@HOST:PORT",
            key if key.contains("ssl") || key.contains("tls") => {
                "remove it; rediss:// gives verified TLS, and SSL_CERT_FILE names a private CA"
            }
            _ => "remove it; the only parameter is `protocol`",
        };
        return cx.fail(format!("parameter {} of the URL is unknown", index + 1), fix);
    }
    if url.fragment().is_some() {
        return cx.fail(
            "what follows `#` in the URL is not supported",
            "remove it, or write a password's `#` as %23; TLS is always verified",
        );
    }
    // Without a password the client sends no AUTH, and so acts as `default`.
    let account = info.redis_settings();
    if account.password().is_none() && account.username().is_some_and(|user| user != "default") {
        return cx.fail(
            "the URL has a user and no password",
            "write redis://USER:PASSWORD@HOST, or redis://:PASSWORD@HOST",
        );
    }
    Some(client)
}

/// A name is judged when it is resolved.
fn check_reach(address: &ConnectionAddr, reach: &Reach, cx: &ConfigContext) -> Option<()> {
    match address {
        ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => {
            cx.check(host.parse().map_or(Ok(()), |address| reach.check(address)), Reach::FIX)
        }
        ConnectionAddr::Unix(path) if reach.has_socket(path) => Some(()),
        _ => cx.fail("a namespace may not call a Unix socket", Reach::FIX),
    }
}
