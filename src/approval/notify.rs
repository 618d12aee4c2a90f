//! Tells people that a request awaits them. A notification never carries the payload.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::record::{Record, time};
use crate::load::ConfigContext;
use crate::outbound::{Call, CallError, Endpoint, Signer, TlsSettings, Transport, TransportSettings};
use crate::telemetry::metrics::{Metrics, ResultLabel, ok_or_error};

const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSES_SECONDS: [u64; 4] = [0, 1, 4, 15];
const MAX_UNDELIVERED: usize = 1024;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NotifySettings {
    #[serde(default)]
    format: Format,
    url: Option<String>,
    /// A file that holds the URL, which for Slack is a secret.
    url_file: Option<PathBuf>,
    /// Required for the `webhook` format. Calls are signed as calls to backends are.
    signing_secret_file: Option<PathBuf>,
    #[serde(default)]
    tls: TlsSettings,
    #[serde(default)]
    insecure_http: bool,
    proxy: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Format {
    #[default]
    Webhook,
    /// A Slack incoming webhook.
    Slack,
}

pub struct Notifier {
    inbox_url: String,
    channels: Vec<Arc<Channel>>,
    undelivered: Arc<Semaphore>,
    metrics: Arc<Metrics>,
}

struct Channel {
    format: Format,
    url: url::Url,
    transport: Transport,
    signer: Option<Signer>,
}

impl Notifier {
    pub fn compile(inbox_url: Option<&str>, channels: &[NotifySettings], cx: &ConfigContext) -> Self {
        let fix = "set `url` to where people reach the inbox, such as https://approvals.example.com";
        let inbox_url = match inbox_url {
            Some(url) => cx.key("url").check(url::Url::parse(url), fix).map(String::from),
            None if channels.is_empty() => None,
            None => cx.key("notify").fail("a notification needs a link", fix),
        };
        let channels =
            cx.key("notify").each(channels, |channel, cx| Channel::compile(channel, cx).map(Arc::new));
        Self {
            inbox_url: inbox_url.unwrap_or_default().trim_end_matches('/').to_owned(),
            channels,
            undelivered: cx.semaphore("notifications", MAX_UNDELIVERED),
            metrics: cx.metrics().clone(),
        }
    }

    /// Best effort, in the background. Call it once the record is committed.
    pub fn send(&self, record: &Record) {
        let link = format!("{}/approvals/{}", self.inbox_url, record.id);
        for channel in &self.channels {
            let (channel, id, body) =
                (channel.clone(), record.id.clone(), channel.format.body(record, &link).to_string());
            let Ok(place) = self.undelivered.clone().try_acquire_owned() else {
                report(&self.metrics, &id, Err("too many are undelivered"));
                continue;
            };
            let metrics = self.metrics.clone();
            tokio::spawn(async move {
                report(&metrics, &id, channel.deliver(body).await);
                drop(place);
            });
        }
    }
}

impl Channel {
    fn compile(settings: &NotifySettings, cx: &ConfigContext) -> Option<Self> {
        if settings.format == Format::Webhook && settings.signing_secret_file.is_none() {
            cx.error(
                "a webhook notification must be signed",
                "set `signing_secret_file`, or `format: slack`",
            );
        }
        let signer = cx.optional("signing_secret_file", &settings.signing_secret_file, |path, cx| {
            Signer::read(path, cx)
        });
        let url = match (&settings.url, &settings.url_file) {
            (Some(url), None) => url.as_str().into(),
            (None, Some(path)) => cx.key("url_file").secret(path)?,
            _ => return cx.fail("a notification goes to exactly one URL", "set `url` or `url_file`"),
        };
        let endpoint = Endpoint::parse(url.expose_secret(), settings.insecure_http, cx)?;
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            proxy: settings.proxy.clone(),
            external: true,
            ..TransportSettings::default()
        };
        Some(Self {
            format: settings.format,
            transport: Transport::compile(&endpoint, &transport, cx)?,
            url: endpoint.url,
            signer: signer?,
        })
    }

    async fn deliver(&self, body: String) -> Result<(), CallError> {
        let mut result = Ok(());
        for pause in PAUSES_SECONDS {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            let mut call = Call::post(self.url.clone(), "application/json", body.clone());
            if let Some(signer) = &self.signer {
                call.sign(signer)?;
            }
            result = match self.transport.send_within(TIMEOUT, call).await {
                Ok(response) if response.status.is_success() => return Ok(()),
                Ok(response) => Err(CallError::status(response.status)),
                Err(failure) => Err(failure),
            };
        }
        result
    }
}

impl Format {
    fn body(self, record: &Record, link: &str) -> Value {
        let Record { id, summary, scope, .. } = record;
        match self {
            Self::Webhook => json!({
                "event": "approval.requested",
                "id": id,
                "kind": scope.kind,
                "summary": summary,
                "requested_by": scope.requested_by,
                "expires_at": time(record.expires_at),
                "link": link,
            }),
            // The requester's words go in a plain-text block, where Slack reads no markup, link or mention.
            Self::Slack => json!({
                "text": escape(&format!("Approval needed: {}", scope.kind)),
                "blocks": [
                    {"type": "section", "text": {"type": "plain_text", "emoji": false, "text": escape(summary)}},
                    {"type": "context", "elements": [
                        {"type": "plain_text", "emoji": false, "text": escape(&format!("{} by {}", scope.kind, scope.requested_by))},
                    ]},
                    {"type": "section", "text": {"type": "mrkdwn", "text": format!("<{link}|Review {id}>")}},
                ],
            }),
        }
    }
}

fn escape(text: &str) -> String {
    text[..text.floor_char_boundary(400)].replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn report(metrics: &Metrics, id: &str, result: Result<(), impl Display>) {
    metrics.approval_notifications.get_or_create(&ResultLabel { result: ok_or_error(result.is_ok()) }).inc();
    if let Err(error) = result {
        tracing::warn!(event = "notification_failed", approval_id = id, error = error.to_string());
    }
}
