use std::io::IsTerminal;
use std::net::IpAddr;
use std::time::SystemTime;

use serde_json::{Map, Value};

use super::explanation::{Explanation, Mark};
use super::hint::hint;
use super::sample::{ConnectionArgs, Sample, check_authenticator};
use super::sources::{SecretArgs, SourceArgs};
use super::{Outcome, block_on, parse_header, print, printable};
use crate::config::cases::{TIME_FORMAT, parse_time};
use crate::decision::{Edits, Reply};
use crate::engine::{Simulation, Verdict};
use crate::identity::AssumedClaims;
use crate::request::Pair;

#[derive(clap::Args)]
#[command(
    after_help = "It fetches keys and asks backends as a server would. It counts no rate limit and asks no person."
)]
pub struct Explain {
    #[command(flatten)]
    sources: SourceArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    /// The method [default: GET, or POST with a body]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<String>,
    /// A header; can be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = parse_header)]
    headers: Vec<(String, String)>,
    /// The body, or @FILE
    #[arg(short = 'd', long = "data", value_name = "BODY")]
    body: Option<String>,
    /// Take these claims as verified, in place of a credential
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Map<String, Value>>(text))]
    claims: Option<Map<String, Value>>,
    /// The authenticator that vouches for those claims
    #[arg(long, value_name = "NAME", requires = "claims")]
    authenticator: Option<String>,
    /// The client's address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    source_ip: IpAddr,
    /// The identity in the client's certificate
    #[arg(long, value_name = "NAME")]
    source_principal: Option<String>,
    #[command(flatten)]
    connection: Box<ConnectionArgs>,
    /// A context extension; can be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = |text: &str| text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write NAME=VALUE"))]
    context: Vec<(String, String)>,
    /// The time that rules read as `now`, such as 2026-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_time(text).ok_or(format!("write {TIME_FORMAT}")))]
    now: Option<SystemTime>,
    /// As the client would write it: https://HOST/PATH?QUERY
    url: String,
}

impl Explain {
    pub fn run(self) -> Outcome {
        let engine = self.secrets.load(self.sources)?.into_engine();
        check_authenticator(self.authenticator.as_deref(), &engine.snapshot())?;
        let body = match self.body.as_deref().and_then(|body| body.strip_prefix('@')) {
            Some(path) => {
                Some(std::fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))?)
            }
            None => self.body,
        };
        let sample = Sample {
            method: self.method.as_deref().unwrap_or(if body.is_some() { "POST" } else { "GET" }),
            url: &self.url,
            headers: self.headers,
            body,
            source_ip: Some(self.source_ip),
            source_principal: self.source_principal.as_deref(),
            connection: *self.connection,
            context: self.context,
            now: self.now,
        };
        let request = sample.request()?;
        let claims = self.claims.map(|claims| AssumedClaims { claims, authenticator: self.authenticator });
        let simulation = Simulation { claims, ..Simulation::default() };
        let explanation = block_on(async {
            engine.snapshot().start_fetching_keys();
            Explanation::of(&engine, request, simulation).await
        })?;
        print(describe(&explanation))?;
        if let Some(flaw) = &explanation.asked.flaw_in_claims {
            print(format_args!("\n{} {}", paint("1", "warning:"), printable(flaw)))?;
        }
        if let Some(hint) = hint(&explanation, &engine.snapshot()) {
            print(format_args!("\n{} {}", paint("1", "hint:"), printable(&hint)))?;
        }
        Ok(!matches!(explanation.decision.verdict, Verdict::Deny(..)))
    }
}

pub fn describe(explanation: &Explanation) -> String {
    let mut lines = Vec::new();
    let width = explanation.steps.iter().map(|step| step.name.len()).max().unwrap_or(0);
    for step in &explanation.steps {
        let (sign, colour) = match step.mark {
            Mark::Passed => ("✓", "32"),
            Mark::Noted => ("·", "2"),
            Mark::Refused(_) => ("✗", "1;31"),
        };
        lines.push(format!(
            "{} {}",
            paint(colour, &format!("{sign} {:width$}", step.name)),
            printable(&step.detail)
        ));
    }
    lines.push(String::new());
    let (headline, details) = match &explanation.decision.verdict {
        Verdict::Allow(permit) => (paint("1;32", "ALLOW"), allowed(permit.edits())),
        Verdict::Deny(code, reply) => {
            (paint("1;31", &format!("DENY {} {}", reply.status, code.name())), replied(reply))
        }
        Verdict::Answer(reply) => (paint("1", &format!("ANSWER {}", reply.status)), replied(reply)),
    };
    lines.push(headline);
    lines.extend(details.iter().map(|detail| format!("  {}", printable(detail))));
    lines.join("\n")
}

fn allowed(edits: &Edits) -> Vec<String> {
    (edits.set.iter().map(|pair| format!("set     {}", header(pair))))
        .chain(edits.remove.iter().map(|name| format!("remove  {name}")))
        .chain(edits.remove_query.iter().map(|name| format!("remove  ?{name}")))
        .chain(edits.client_headers.iter().map(|pair| format!("client  {}", header(pair))))
        .chain(edits.metadata.iter().map(|(key, value)| format!("meta    {key}: {value}")))
        .chain(edits.body.iter().map(|body| format!("body    {}", String::from_utf8_lossy(body))))
        .collect()
}

fn replied(reply: &Reply) -> Vec<String> {
    let routine = ["content-type", "cache-control", "x-content-type-options", "content-security-policy"];
    let headers = reply.headers.iter().filter(|(name, _)| !routine.contains(&&**name)).map(header);
    let is_page =
        reply.headers.iter().any(|(name, value)| name == "content-type" && value.starts_with("text/html"));
    let body = if is_page { "(an HTML page)" } else { &reply.body };
    headers.chain(body.lines().map(String::from)).collect()
}

/// Explanations get pasted into tickets, so credentials are left out.
fn header((name, value): &Pair) -> String {
    let is_secret = matches!(&**name, "authorization" | "cookie" | "set-cookie") || value.starts_with("eyJ");
    format!("{name}: {}", if is_secret { "(hidden)" } else { value })
}

fn paint(colour: &str, text: &str) -> String {
    if std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none() {
        format!("\x1b[{colour}m{text}\x1b[0m")
    } else {
        text.to_owned()
    }
}
