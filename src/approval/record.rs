//! What is stored: approval records, their history, and standing grants. Times are Unix milliseconds.

use chrono::{DateTime, SecondsFormat, Utc};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::access::Person;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Status {
    #[default]
    Pending,
    Approved,
    Rejected,
    Expired,
}

impl Status {
    const ALL: [Self; 4] = [Self::Pending, Self::Approved, Self::Rejected, Self::Expired];

    pub fn name(self) -> &'static str {
        ["pending", "approved", "rejected", "expired"][self as usize]
    }

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|status| status.name() == name)
    }
}

/// What a notification tells of a record.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// It awaits a decision.
    Requested,
    /// It was approved or rejected, or it expired.
    Settled,
}

impl Topic {
    pub fn name(self) -> &'static str {
        ["requested", "settled"][self as usize]
    }
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    pub id: String,
    pub status: Status,
    pub scope: Scope,
    pub summary: String,
    /// JSON text.
    pub payload: String,
    pub route: String,
    pub method: String,
    pub path: String,
    /// A digest of the request and its policy. Only that same request can use the approval.
    pub binding: String,
    pub created_at: i64,
    pub expires_at: i64,
    /// How long after the decision an approval can be used.
    pub use_within: i64,
    pub settlement: Settlement,
    pub used_at: i64,
    /// How many different people must approve.
    pub approvals_needed: i64,
    /// Who has, where that is more than one.
    pub approved_by: Vec<String>,
}

/// What a grant covers: requests whose scope is the same in every part.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub kind: String,
    pub session: String,
    pub requested_by: String,
    pub authenticator: String,
    pub host: String,
    /// Who may decide, from `stored_approvers`. It is stored so that a reload cannot widen it.
    pub approvers: String,
    /// Empty if the gates name none.
    pub tenant: String,
}

#[derive(Clone, Debug, Default)]
pub struct Settlement {
    pub at: i64,
    pub by: String,
    /// `user`, `grant`, `policy`, `timeout` or `hang_up`.
    pub via: String,
    pub note: String,
}

impl Settlement {
    pub fn now(via: &str, by: &str, note: &str) -> Self {
        Self { at: now(), by: by.into(), via: via.into(), note: note.into() }
    }

    pub fn by_grant(grant: &Grant) -> Self {
        Self::now("grant", &grant.granted_by, &grant.id)
    }
}

/// A record as the API gives it.
#[derive(serde::Serialize)]
pub struct RecordView {
    #[serde(flatten)]
    pub fields: Value,
    /// As text, because a page of payloads would be large as trees.
    payload: Option<Box<RawValue>>,
}

pub struct Event {
    pub at: i64,
    pub event: String,
    pub actor: String,
    pub detail: String,
}

#[derive(Clone)]
pub struct Grant {
    pub id: String,
    pub scope: Scope,
    pub granted_by: String,
    pub created_at: i64,
    pub expires_at: i64,
    pub revoked_at: i64,
    pub revoked_by: String,
}

impl Record {
    /// An overdue record is expired, whether or not a sweeper has said so yet.
    pub fn status_now(&self) -> Status {
        if self.status == Status::Pending && self.expires_at <= now() { Status::Expired } else { self.status }
    }

    pub fn needs_several(&self) -> bool {
        self.approvals_needed > 1
    }

    /// The people who have approved this very request, in order. A grant's maker is not among them.
    pub fn people_who_approved(&self) -> &[String] {
        if self.status == Status::Approved && self.settlement.via == "user" && !self.needs_several() {
            return std::slice::from_ref(&self.settlement.by);
        }
        &self.approved_by
    }

    pub fn view(self, viewer: &Person) -> RecordView {
        let can_decide = self.status_now() == Status::Pending && viewer.may_decide(&self.scope);
        let fields = json!({
            "id": self.id,
            "status": self.status_now().name(),
            "kind": self.scope.kind,
            "summary": self.summary,
            "session": given(&self.scope.session),
            "requested_by": self.scope.requested_by,
            "authenticator": self.scope.authenticator,
            "host": self.scope.host,
            "route": self.route,
            "method": self.method,
            "path": self.path,
            "created_at": time(self.created_at),
            "expires_at": time(self.expires_at),
            "decided_at": time(self.settlement.at),
            "decided_by": given(&self.settlement.by),
            "decided_via": given(&self.settlement.via),
            "note": given(&self.settlement.note),
            "used_at": time(self.used_at),
            "tenant": given(&self.scope.tenant),
            "approvals_needed": self.approvals_needed,
            "approved_by": self.people_who_approved(),
            "can_decide": can_decide,
            "can_approve": can_decide && !self.approved_by.contains(&storable(viewer.subject())),
        });
        RecordView { fields, payload: RawValue::from_string(self.payload).ok() }
    }
}

impl Event {
    pub fn to_json(&self) -> Value {
        json!({"at": time(self.at), "event": self.event, "actor": given(&self.actor), "detail": given(&self.detail)})
    }
}

impl Grant {
    pub fn to_json(&self) -> Value {
        json!({
            "id": self.id,
            "active": self.revoked_at == 0 && now() < self.expires_at,
            "kind": self.scope.kind,
            "session": given(&self.scope.session),
            "requested_by": self.scope.requested_by,
            "host": self.scope.host,
            "tenant": given(&self.scope.tenant),
            "granted_by": self.granted_by,
            "created_at": time(self.created_at),
            "expires_at": time(self.expires_at),
            "revoked_at": time(self.revoked_at),
            "revoked_by": given(&self.revoked_by),
        })
    }
}

pub fn now() -> i64 {
    Utc::now().timestamp_millis()
}

pub fn time(milliseconds: i64) -> Option<String> {
    let time = DateTime::from_timestamp_millis(milliseconds).filter(|_| milliseconds != 0);
    time.map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true))
}

/// PostgreSQL's text cannot hold NUL, so it is stored as the symbol for it.
pub fn storable(text: &str) -> String {
    text.replace('\0', "␀")
}

pub fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
