//! Judges each answer, and counts the verdicts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::case::{Answer, Case};
use crate::Error;

const MAX_EXAMPLES: usize = 20;
const OUTAGE_CODES: [&str; 3] = ["backend_unavailable", "keys_unavailable", "store_unavailable"];

#[derive(Default, Serialize)]
pub struct Tally {
    /// For each lane.
    counts: BTreeMap<String, BTreeMap<Verdict, u64>>,
    /// The first wrong answers.
    wrong: Vec<String>,
    /// Requests that reached the upstream, whatever their client was told.
    pub arrivals: u64,
    #[serde(skip)]
    pub outages: Outages,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    RightAllows,
    RightDenials,
    RefusedInAnOutage,
    WrongAllows,
    WrongDenials,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outage {
    /// It is being broken or repaired, or a cache may answer for it.
    Partial,
    /// No request that needs it may pass.
    Total,
}

/// Every set of broken neighbours so far. A moment is an index into it.
#[derive(Default)]
pub struct Outages(Vec<BTreeMap<String, Outage>>);

impl Outages {
    pub fn set(&mut self, neighbours: BTreeMap<String, Outage>) {
        self.0.push(neighbours);
    }

    pub fn now(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    /// Each state that a neighbour has been in, from a moment until now.
    fn since(&self, moment: usize, name: Option<&str>) -> impl Iterator<Item = Option<Outage>> {
        self.0.iter().skip(moment).map(move |neighbours| neighbours.get(name?).copied())
    }
}

impl Tally {
    pub fn count(&mut self, lane: &str, case: &Case, answer: &Result<Answer, Error>, began: usize) {
        let verdict = answer.as_ref().map_or(Verdict::WrongDenials, |answer| self.judge(case, answer, began));
        *self.counts.entry(lane.into()).or_default().entry(verdict).or_default() += 1;
        if matches!(verdict, Verdict::WrongAllows | Verdict::WrongDenials) && self.wrong.len() < MAX_EXAMPLES
        {
            let Case { path, body, right, user, .. } = case;
            self.wrong
                .push(format!("{path} {body:.120} for {user:?} should give {right}, and gave {answer:?}"));
        }
    }

    fn judge(&self, case: &Case, answer: &Answer, began: usize) -> Verdict {
        let outages = || self.outages.since(began, case.needs.as_deref());
        match answer {
            Answer::Passed(account) => {
                let could_ask = outages().any(|outage| outage != Some(Outage::Total));
                match case.right == "ok" && *account == case.account() && could_ask {
                    true => Verdict::RightAllows,
                    false => Verdict::WrongAllows,
                }
            }
            Answer::Refused(body) => {
                let code = reason_code(body);
                let was_out = || outages().any(|outage| outage.is_some());
                match code {
                    Some(code) if code == case.right => Verdict::RightDenials,
                    Some(code) if OUTAGE_CODES.contains(&code) && was_out() => Verdict::RefusedInAnOutage,
                    _ => Verdict::WrongDenials,
                }
            }
        }
    }
}

/// The first `error` that is text, which also finds the one in a JSON-RPC error's `data`.
fn reason_code(body: &str) -> Option<&str> {
    body.split_once(r#""error":""#)?.1.split('"').next()
}
