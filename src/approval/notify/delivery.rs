//! Sends one channel's notifications from the store, and tries again when that fails.

use std::sync::{Arc, Weak};
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures_util::future::join_all;
use http::StatusCode;
use tokio::sync::watch;
use tokio::time::timeout;

use super::{Channel, Format};
use crate::approval::record::Record;
use crate::approval::state::ApprovalState;
use crate::approval::store::{Notification, StoreError};
use crate::outbound::{Call, CallError, Response};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// A replica that dies while it sends keeps the notification from the others this long.
const LEASE: Duration = Duration::from_secs(15);
const POLL_PERIOD: Duration = Duration::from_secs(1);
/// After the first failure, the second, and so on. The last is repeated.
const PAUSES_SECONDS: [u64; 5] = [1, 4, 15, 60, 300];
/// At this failure it is reported, and dropped if the receiver refuses it outright.
const REPORTED_FAILURE: i64 = 4;
const WEBHOOKS_AT_ONCE: i64 = 16;
const DEFAULT_RETRY_AFTER_SECONDS: u64 = 30;
const MAX_RETRY_AFTER_SECONDS: u64 = 3600;

enum Outcome {
    Delivered,
    /// The receiver asks for a pause, which costs the notification no try.
    Limited(Duration),
    Failed {
        error: CallError,
        is_refusal: bool,
    },
}

pub(super) async fn keep_sending(
    channel: Arc<Channel>,
    state: Weak<ApprovalState>,
    mut woken: watch::Receiver<()>,
) {
    while woken.has_changed().is_ok() {
        woken.mark_unchanged();
        let Some(state) = state.upgrade().filter(|state| !state.writes.is_closed()) else { return };
        // Tracked, so that a replica that stops does not leave a delivered notification to be sent again.
        let round = state.writes.track_future(timeout(LEASE, channel.send_due(&state)));
        // The sweep reports a store that is down.
        let was_busy = matches!(round.await, Ok(Ok(true)));
        drop(state);
        if !was_busy {
            let _ = timeout(POLL_PERIOD, woken.changed()).await;
        }
    }
}

impl Channel {
    /// False if nothing was due.
    async fn send_due(&self, state: &ApprovalState) -> Result<bool, StoreError> {
        // Slack takes about one message a second, and shows them in the order of their arrival.
        let at_once = if self.format == Format::Slack { 1 } else { WEBHOOKS_AT_ONCE };
        let due = state.store.claim_notifications(&self.key, at_once, LEASE).await?;
        let sent = join_all(due.iter().map(|notification| self.send(notification, state))).await;
        sent.into_iter().collect::<Result<(), _>>().map(|()| !due.is_empty())
    }

    async fn send(&self, notification: &Notification, state: &ApprovalState) -> Result<(), StoreError> {
        let (store, approval_id) = (&state.store, &notification.approval_id);
        let record = store.get_existing(approval_id).await?;
        // The entry may have changed since the notification was stored.
        if !self.may_hear_of(&record) {
            store.remove_notification(notification).await?;
            state.report_failed_notification(approval_id, "its receiver no longer has this tenant", true);
            return Ok(());
        }
        match Outcome::of(self.call(notification, &record).await) {
            Outcome::Delivered => {
                store.remove_notification(notification).await?;
                state.count_notification(true);
            }
            Outcome::Limited(pause) => {
                store.pause_channel(&self.key, notification, pause).await?;
                tracing::warn!(event = "notification_delayed", approval_id, seconds = pause.as_secs());
            }
            Outcome::Failed { error, is_refusal } => {
                let failures = notification.failures + 1;
                let is_dropped = is_refusal && failures >= REPORTED_FAILURE;
                if is_dropped {
                    store.remove_notification(notification).await?;
                } else {
                    let pause =
                        PAUSES_SECONDS[(notification.failures as usize).min(PAUSES_SECONDS.len() - 1)];
                    store.postpone_notification(notification, Duration::from_secs(pause)).await?;
                }
                if is_dropped || failures == REPORTED_FAILURE {
                    state.report_failed_notification(approval_id, &error.to_string(), is_dropped);
                }
            }
        }
        Ok(())
    }

    async fn call(&self, notification: &Notification, record: &Record) -> Result<Response, CallError> {
        let body = self.format.body(notification.topic, record, &self.inbox_url);
        let mut call = Call::post(self.url.clone(), "application/json", body.to_string());
        if let Some(signer) = &self.signer {
            call.sign(signer)?;
        }
        self.transport.send_within(CALL_TIMEOUT, call).await
    }
}

impl Outcome {
    fn of(answer: Result<Response, CallError>) -> Self {
        let response = match answer {
            Ok(response) => response,
            Err(error) => return Self::Failed { error, is_refusal: false },
        };
        let limited =
            |seconds: u64| Self::Limited(Duration::from_secs(seconds.clamp(1, MAX_RETRY_AFTER_SECONDS)));
        match (response.status, retry_after_seconds(&response)) {
            (status, _) if status.is_success() => Self::Delivered,
            (StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE, Some(seconds)) => {
                limited(seconds)
            }
            (StatusCode::TOO_MANY_REQUESTS, None) => limited(DEFAULT_RETRY_AFTER_SECONDS),
            (status, _) => Self::Failed {
                error: CallError::status(status),
                is_refusal: !status.is_server_error() && status != StatusCode::REQUEST_TIMEOUT,
            },
        }
    }
}

/// The header has seconds or a date.
fn retry_after_seconds(response: &Response) -> Option<u64> {
    let text = response.headers.get(http::header::RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse().ok().or_else(|| {
        let left = DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now();
        Some((left.num_milliseconds().max(0) as u64).div_ceil(1000))
    })
}
