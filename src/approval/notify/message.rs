//! What a notification says.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::approval::record::{Record, Status, Topic, given, time};

/// Escaped, this many bytes still fit in a Slack block.
const MAX_SLACK_TEXT_BYTES: usize = 400;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Webhook,
    /// A Slack incoming webhook.
    Slack,
}

impl Format {
    pub fn name(self) -> &'static str {
        ["webhook", "slack"][self as usize]
    }

    pub fn body(self, topic: Topic, record: &Record, inbox_url: &str) -> Value {
        let link = format!("{inbox_url}/approvals/{}", record.id);
        match self {
            Self::Webhook => webhook(topic, record, &link),
            Self::Slack => slack(topic, record, &link),
        }
    }
}

fn webhook(topic: Topic, record: &Record, link: &str) -> Value {
    let Record { id, summary, scope, settlement, .. } = record;
    let mut body = json!({
        "event": format!("approval.{}", topic.name()),
        "id": id,
        "kind": scope.kind,
        "summary": summary,
        "requested_by": scope.requested_by,
        "expires_at": time(record.expires_at),
        "link": link,
    });
    if let Some(tenant) = given(&scope.tenant) {
        body["tenant"] = tenant.into();
    }
    if record.needs_several() {
        body["approvals_needed"] = record.approvals_needed.into();
    }
    if topic == Topic::Settled {
        body["status"] = record.status.name().into();
        body["decided_at"] = time(settlement.at).into();
        body["decided_by"] = given(&settlement.by).into();
        body["decided_via"] = settlement.via.as_str().into();
        body["approved_by"] = record.people_who_approved().into();
        body["note"] = given(&settlement.note).into();
    }
    body
}

/// People's words go in plain-text blocks, where Slack reads no markup, link or mention.
fn slack(topic: Topic, record: &Record, link: &str) -> Value {
    let Record { id, summary, scope, .. } = record;
    let plain = |text: &str| json!({"type": "plain_text", "emoji": false, "text": escape(text)});
    let mut context = vec![plain(&format!("{} by {}", scope.kind, scope.requested_by))];
    context.extend(given(&scope.tenant).map(|tenant| plain(&format!("Tenant: {tenant}"))));
    let mut blocks = Vec::new();
    let (title, action) = match topic {
        Topic::Requested => {
            let needed = record.approvals_needed;
            context.extend(record.needs_several().then(|| plain(&format!("Needs {needed} people"))));
            ("Approval needed", "Review")
        }
        Topic::Settled => {
            let (title, cause) = outcome(record);
            blocks.push(json!({"type": "section", "text": plain(&format!("{title}{cause}"))}));
            (title, "See")
        }
    };
    blocks.extend([
        json!({"type": "section", "text": plain(summary)}),
        json!({"type": "context", "elements": context}),
        json!({"type": "section", "text": {"type": "mrkdwn", "text": format!("<{link}|{action} {id}>")}}),
    ]);
    json!({"text": escape(&format!("{title}: {}", scope.kind)), "blocks": blocks})
}

fn outcome(record: &Record) -> (&'static str, String) {
    let by = &record.settlement.by;
    match (record.status, record.settlement.via.as_str()) {
        (Status::Approved, "grant") => ("Approved", format!(" by a grant from {by}")),
        (Status::Approved, _) => ("Approved", format!(" by {}", record.people_who_approved().join(", "))),
        (Status::Rejected, _) => ("Rejected", format!(" by {by}")),
        (_, "hang_up") => ("Expired", ": the requester stopped waiting".into()),
        _ => ("Expired", ": nobody decided in time".into()),
    }
}

fn escape(text: &str) -> String {
    let text = &text[..text.floor_char_boundary(MAX_SLACK_TEXT_BYTES)];
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
