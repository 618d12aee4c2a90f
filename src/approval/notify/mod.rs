//! Tells people that a request awaits them, and how it ended. A notification never carries the payload.

mod delivery;
mod message;

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::record::{Record, Topic};
use super::state::ApprovalState;
use super::store::Subscription;
use crate::digest::Digester;
use crate::load::{ConfigContext, List};
use crate::outbound::{Endpoint, Signer, TlsSettings, Transport, TransportSettings};
use message::Format;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NotifySettings {
    #[serde(default)]
    format: Format,
    /// What to tell of. By default only `requested`.
    events: Option<List<Topic>>,
    /// Tell only of these tenants' records. By default, of every record.
    tenants: Option<List<String>>,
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

pub struct Notifier {
    channels: Vec<Arc<Channel>>,
}

struct Channel {
    /// Names the receiver in the store, alike on every replica and after a restart.
    key: String,
    format: Format,
    topics: Vec<Topic>,
    tenants: Option<Vec<String>>,
    inbox_url: String,
    url: url::Url,
    transport: Transport,
    signer: Option<Signer>,
}

impl Notifier {
    pub fn compile(inbox_url: Option<&str>, entries: &[NotifySettings], cx: &ConfigContext) -> Self {
        let fix = "set `url` to where people reach the inbox, such as https://approvals.example.com";
        let inbox_url = match inbox_url {
            Some(url) => cx.key("url").check(url::Url::parse(url), fix).map(String::from),
            None if entries.is_empty() => None,
            None => cx.key("notify").fail("a notification needs a link", fix),
        };
        let inbox_url = inbox_url.as_deref().unwrap_or_default().trim_end_matches('/');
        let mut channels: Vec<Arc<Channel>> = Vec::new();
        for mut channel in cx.key("notify").each(entries, |entry, cx| Channel::compile(entry, inbox_url, cx))
        {
            // Entries may share a URL, and differ in what they are told or how it is signed.
            let twins = channels.iter().filter(|earlier| earlier.key.starts_with(&channel.key)).count();
            channel.key += &format!(".{twins}");
            channels.push(Arc::new(channel));
        }
        Self { channels }
    }

    /// What is to be sent about a new record.
    pub fn subscriptions(&self, record: &Record) -> Vec<Subscription> {
        let channels = self.channels.iter().filter(|channel| channel.may_hear_of(record));
        channels
            .flat_map(|channel| {
                channel.topics.iter().map(|&topic| Subscription { channel: channel.key.clone(), topic })
            })
            .collect()
    }

    /// Takes over the sending from the previous policy.
    pub fn start(&self, state: &Arc<ApprovalState>) {
        let woken = state.restart_deliveries();
        for channel in &self.channels {
            tokio::spawn(delivery::keep_sending(channel.clone(), Arc::downgrade(state), woken.clone()));
        }
    }
}

impl Channel {
    fn may_hear_of(&self, record: &Record) -> bool {
        self.tenants.as_ref().is_none_or(|tenants| tenants.contains(&record.scope.tenant))
    }

    fn compile(settings: &NotifySettings, inbox_url: &str, cx: &ConfigContext) -> Option<Self> {
        let events = settings.events.as_ref().map_or(&[Topic::Requested][..], |events| events);
        let topics: Vec<_> =
            [Topic::Requested, Topic::Settled].into_iter().filter(|topic| events.contains(topic)).collect();
        if topics.is_empty() {
            cx.key("events").error("`events` is empty", "list `requested`, `settled` or both");
        }
        if settings.tenants.as_ref().is_some_and(|tenants| tenants.is_empty()) {
            cx.key("tenants").error("`tenants` is empty", "remove it to tell of every record");
        }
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
        let tenants = settings.tenants.as_ref().map(|tenants| tenants.to_vec());
        Some(Self {
            key: Digester::new().field(settings.format.name()).field(url.expose_secret()).finish().hex(),
            format: settings.format,
            topics,
            tenants,
            inbox_url: inbox_url.to_owned(),
            transport: Transport::compile(&endpoint, &transport, cx)?,
            url: endpoint.url,
            signer: signer?,
        })
    }
}
