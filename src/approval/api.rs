//! The approvals API. The listener authenticates each request, and passes on an `Approver`.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Extension, Json, Router};
use chrono::DateTime;
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Person;
use super::decide::ApiError;
use super::record::{Event, Grant, RecordView, Status, now, time};
use super::store::{Cursor, Filter};
use super::{Approvals, inbox};

const MAX_BODY_BYTES: usize = 16 << 10;
const MAX_PAGE: usize = 200;

/// An authenticated caller, and the service under the policy that admitted them.
#[derive(Clone)]
pub struct Approver {
    pub(super) person: Arc<Person>,
    pub(super) approvals: Arc<Approvals>,
}

type Answer<T = Value> = Result<Json<T>, ApiError>;

#[derive(serde::Serialize)]
struct Page {
    approvals: Vec<RecordView>,
    next: Option<String>,
}

pub fn router() -> Router {
    Router::new()
        .route("/v1/me", get(me))
        .route("/v1/approvals", get(list))
        .route("/v1/approvals/{id}", get(show))
        .route("/v1/approvals/{id}/decision", post(decide))
        .route("/v1/approvals/{id}/grant", post(grant))
        .route("/v1/grants", get(grants))
        .route("/v1/grants/{id}", delete(revoke))
        .merge(inbox::router())
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct ListQuery {
    status: String,
    session: String,
    kind: String,
    requested_by: String,
    tenant: String,
    q: String,
    from: String,
    to: String,
    cursor: String,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DecisionBody {
    decision: Choice,
    note: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Choice {
    Approve,
    Reject,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GrantBody {
    minutes: u32,
}

/// `now` lets the inbox count down by the server's clock.
async fn me(Extension(caller): Extension<Approver>) -> Json<Value> {
    let tenants: Vec<_> = caller.person.tenants.iter().filter(|tenant| !tenant.is_empty()).collect();
    let max_grant_minutes = caller.approvals.max_grant.as_secs() / 60;
    Json(
        json!({"subject": caller.person.subject(), "tenants": tenants, "now": time(now()), "max_grant_minutes": max_grant_minutes}),
    )
}

async fn list(
    Extension(caller): Extension<Approver>,
    query: Result<Query<ListQuery>, QueryRejection>,
) -> Answer<Page> {
    let Query(query) = query.map_err(|rejection| ApiError::Invalid(rejection.body_text()))?;
    // An unescaped `+` in an offset arrives as a space.
    let instant = |text: &str| {
        DateTime::parse_from_rfc3339(&text.replace(" 0", "+0").replace(" 1", "+1"))
            .ok()
            .map(|time| time.timestamp_millis())
    };
    let is_wanted = |tenant: &&String| query.tenant.is_empty() || **tenant == query.tenant;
    let filter = Filter {
        tenants: caller.person.tenants.iter().filter(is_wanted).cloned().collect(),
        status: optional(
            &query.status,
            Status::parse,
            "`status` is pending, approved, rejected or expired.",
        )?,
        from: optional(&query.from, instant, "`from` is an RFC 3339 time.")?,
        to: optional(&query.to, instant, "`to` is an RFC 3339 time.")?,
        after: optional(&query.cursor, Cursor::parse, "`cursor` is the `next` of an earlier page.")?,
        session: query.session,
        kind: query.kind,
        requested_by: query.requested_by,
        text: query.q,
    };
    let (records, next) =
        caller.approvals.list(&caller.person, filter, query.limit.unwrap_or(50).clamp(1, MAX_PAGE)).await?;
    let approvals = records.into_iter().map(|record| record.view(&caller.person)).collect();
    Ok(Json(Page { approvals, next: next.map(|cursor| cursor.to_string()) }))
}

async fn show(Extension(caller): Extension<Approver>, Path(id): Path<String>) -> Answer<RecordView> {
    let mut record = caller.approvals.get(&caller.person, &id).await?.view(&caller.person);
    record.fields["history"] =
        caller.approvals.state.store.history(&id).await?.iter().map(Event::to_json).collect();
    Ok(Json(record))
}

async fn decide(
    Extension(caller): Extension<Approver>,
    Path(id): Path<String>,
    body: Result<Json<DecisionBody>, JsonRejection>,
) -> Answer<RecordView> {
    let Json(DecisionBody { decision, note }) = body?;
    let status = match decision {
        Choice::Approve => Status::Approved,
        Choice::Reject => Status::Rejected,
    };
    let record = caller.approvals.decide(&caller.person, &id, status, &note.unwrap_or_default()).await?;
    Ok(Json(record.view(&caller.person)))
}

async fn grant(
    Extension(caller): Extension<Approver>,
    Path(id): Path<String>,
    body: Result<Json<GrantBody>, JsonRejection>,
) -> Answer {
    Ok(Json(caller.approvals.grant(&caller.person, &id, body?.minutes).await?.to_json()))
}

async fn grants(Extension(caller): Extension<Approver>) -> Answer {
    let grants: Vec<Value> =
        caller.approvals.grants(&caller.person).await?.iter().map(Grant::to_json).collect();
    Ok(Json(json!({"grants": grants})))
}

async fn revoke(Extension(caller): Extension<Approver>, Path(id): Path<String>) -> Answer {
    Ok(Json(caller.approvals.revoke(&caller.person, &id).await?.to_json()))
}

fn optional<T>(text: &str, parse: impl Fn(&str) -> Option<T>, rule: &str) -> Result<Option<T>, ApiError> {
    Some(text)
        .filter(|text| !text.is_empty())
        .map(|text| parse(text).ok_or_else(|| ApiError::Invalid(rule.into())))
        .transpose()
}

impl From<JsonRejection> for ApiError {
    fn from(rejection: JsonRejection) -> Self {
        Self::Invalid(rejection.body_text())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = match &self {
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Self::Forbidden | Self::NeedsSeveral(_) => (StatusCode::FORBIDDEN, "policy_denied"),
            Self::Settled(_) => (StatusCode::CONFLICT, "already_settled"),
            Self::Repeated => (StatusCode::CONFLICT, "already_approved"),
            Self::Store(error) => {
                tracing::warn!(event = "approval_store_failed", error = error.to_string());
                (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable")
            }
        };
        (status, Json(json!({"error": code, "message": self.to_string()}))).into_response()
    }
}
