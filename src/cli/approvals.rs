use std::path::PathBuf;
use std::time::Duration;

use reqwest::{Certificate, Client, Method};
use serde_json::{Value, json};
use url::Url;

use super::{Outcome, block_on, parse_header, print, printable};

const TIMEOUT: Duration = Duration::from_secs(35);

#[derive(clap::Args)]
pub struct Approvals {
    /// The approvals listener
    #[arg(long, global = true, env = "DOORWARD_APPROVALS_URL", default_value = "http://127.0.0.1:9195")]
    url: Url,
    /// A bearer token
    #[arg(long, global = true, env = "DOORWARD_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Basic credentials
    #[arg(long, global = true, env = "DOORWARD_USER", hide_env_values = true, value_name = "NAME:PASSWORD")]
    user: Option<String>,
    /// A header, such as an API key's; can be repeated
    #[arg(short = 'H', long = "header", global = true, value_name = "NAME: VALUE", value_parser = parse_header)]
    headers: Vec<(String, String)>,
    /// Trust these certificates in place of the system's
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print the API's JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List records, newest first
    List {
        #[arg(long, default_value = "pending", value_parser = ["pending", "approved", "rejected", "expired", "all"])]
        status: String,
        #[arg(long)]
        session: Option<String>,
        /// One of your tenants
        #[arg(long)]
        tenant: Option<String>,
        /// An RFC 3339 time
        #[arg(long)]
        from: Option<String>,
        /// An RFC 3339 time
        #[arg(long)]
        to: Option<String>,
        /// Where an earlier list ended
        #[arg(long)]
        cursor: Option<String>,
    },
    /// Show a record with its payload and history
    Show { id: String },
    /// Let a request go on, or be one of the people that it needs
    Approve {
        id: String,
        #[arg(long)]
        note: Option<String>,
    },
    /// Refuse a request
    Reject {
        id: String,
        /// The requester is told this
        #[arg(long)]
        note: Option<String>,
    },
    /// Approve this record's kind, for its requester and session, for a time
    Grant {
        id: String,
        #[arg(long)]
        minutes: u32,
    },
    /// List grants
    Grants,
    /// End a grant
    Revoke { id: String },
}

impl Approvals {
    pub fn run(self) -> Outcome {
        let answer = block_on(self.call())??;
        let columns: &[&str] = match self.action {
            _ if self.json => return print(inert_json(&answer)),
            Action::Show { .. } => return print(inert_json(&answer)),
            Action::Grant { .. } | Action::Grants | Action::Revoke { .. } => {
                &["id", "active", "expires_at", "requested_by", "session", "kind"]
            }
            _ => &["id", "status", "created_at", "requested_by", "kind", "summary"],
        };
        let rows = answer.get("approvals").or(answer.get("grants")).and_then(Value::as_array);
        let mut rows = rows.cloned().unwrap_or_else(|| vec![answer.clone()]);
        let added = optional_columns(&mut rows);
        // The last column is free text, and stays last.
        let (fixed, last) = columns.split_at(columns.len() - 1);
        print(table(&[fixed, &added, last].concat(), &rows))?;
        if let Some(next) = answer["next"].as_str() {
            eprintln!("There are more: add --cursor {}", printable(next));
        }
        Ok(true)
    }

    async fn call(&self) -> Result<Value, Box<dyn std::error::Error>> {
        let mut url = self.url.clone();
        let (method, path, body): (_, &[&str], _) = match &self.action {
            Action::List { status, session, tenant, from, to, cursor } => {
                let status = Some(status.clone()).filter(|status| status != "all");
                let given = [
                    ("status", &status),
                    ("session", session),
                    ("tenant", tenant),
                    ("from", from),
                    ("to", to),
                    ("cursor", cursor),
                ];
                url.query_pairs_mut().extend_pairs(
                    given.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?))),
                );
                (Method::GET, &["approvals"], None)
            }
            Action::Show { id } => (Method::GET, &["approvals", id], None),
            Action::Approve { id, note } => (
                Method::POST,
                &["approvals", id, "decision"],
                Some(json!({"decision": "approve", "note": note})),
            ),
            Action::Reject { id, note } => (
                Method::POST,
                &["approvals", id, "decision"],
                Some(json!({"decision": "reject", "note": note})),
            ),
            Action::Grant { id, minutes } => {
                (Method::POST, &["approvals", id, "grant"], Some(json!({"minutes": minutes})))
            }
            Action::Grants => (Method::GET, &["grants"], None),
            Action::Revoke { id } => (Method::DELETE, &["grants", id], None),
        };
        url.path_segments_mut()
            .map_err(|()| "--url is not an HTTP URL")?
            .pop_if_empty()
            .push("v1")
            .extend(path);
        let mut request = self
            .headers
            .iter()
            .fold(self.client()?.request(method, url), |request, (name, value)| request.header(name, value));
        request = match (&self.token, &self.user) {
            (Some(token), _) => request.bearer_auth(token.trim()),
            (None, Some(user)) => user
                .split_once(':')
                .map(|(name, password)| request.basic_auth(name, Some(password)))
                .ok_or("write --user NAME:PASSWORD")?,
            (None, None) => request,
        };
        if let Some(body) = body {
            request = request.header("content-type", "application/json").body(body.to_string());
        }
        let response = request.send().await.map_err(|error| {
            let cause =
                std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
            format!("cannot reach {}: {}", self.url.origin().ascii_serialization(), cause.unwrap_or(&error))
        })?;
        let status = response.status();
        match serde_json::from_slice::<Value>(&response.bytes().await?) {
            Ok(answer) if status.is_success() => Ok(answer),
            Ok(refusal) => {
                Err(format!("{status}: {}", printable(refusal["message"].as_str().unwrap_or_default()))
                    .into())
            }
            Err(_) => Err(format!("{status}: this is not the approvals API; check --url").into()),
        }
    }

    fn client(&self) -> Result<Client, Box<dyn std::error::Error>> {
        let mut client = Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
        if self.url.host_str().is_some_and(crate::outbound::is_loopback) {
            client = client.no_proxy();
        }
        if let Some(path) = &self.ca_file {
            client = client.tls_certs_only(Certificate::from_pem_bundle(&std::fs::read(path)?)?);
        }
        Ok(client.build()?)
    }
}

/// The columns that only some stores need: `tenant`, and `approvals`, which this fills in as `1/2`.
fn optional_columns(rows: &mut [Value]) -> Vec<&'static str> {
    for row in rows.iter_mut() {
        if let Some(needed @ 2..) = row["approvals_needed"].as_u64() {
            let given = row["approved_by"].as_array().map_or(0, Vec::len);
            row["approvals"] = format!("{given}/{needed}").into();
        }
    }
    ["tenant", "approvals"].into_iter().filter(|name| rows.iter().any(|row| !row[name].is_null())).collect()
}

/// JSON that a terminal only shows: what could steer one is written as `\u` escapes.
fn inert_json(value: &Value) -> String {
    let mut json = String::new();
    for character in format!("{value:#}").chars() {
        let text = character.to_string();
        if character == '\n' || character.is_ascii_graphic() || printable(&text) == text {
            json.push(character)
        } else {
            json.extend(text.encode_utf16().map(|unit| format!("\\u{unit:04x}")))
        }
    }
    json
}

fn table(columns: &[&str], records: &[Value]) -> String {
    let cell = |value: &Value| match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => printable(text),
        other => other.to_string(),
    };
    let heading = columns.iter().map(|name| name.to_uppercase()).collect();
    let rows: Vec<Vec<String>> = [heading]
        .into_iter()
        .chain(records.iter().map(|record| columns.iter().map(|name| cell(&record[name])).collect()))
        .collect();
    let widths: Vec<usize> = (0..columns.len())
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60))
        .collect();
    let line = |row: &Vec<String>| {
        row.iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
