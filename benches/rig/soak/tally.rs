//! Judges each answer, and counts the verdicts.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::case::{Answer, Case};
use super::upstream;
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

/// Every set of broken neighbours so far. A moment is an index into it.
#[derive(Default)]
pub struct Outages(Vec<BTreeSet<String>>);

impl Outages {
    pub fn set(&mut self, names: BTreeSet<String>) {
        self.0.push(names);
    }

    pub fn now(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    fn has_had(&self, name: &str, since: usize) -> bool {
        self.0.iter().skip(since).any(|names| names.contains(name))
    }
}

impl Tally {
    pub fn count(&mut self, lane: &str, case: &Case, answer: &Result<Answer, Error>, began: usize) {
        let verdict = answer.as_ref().map_or(Verdict::WrongDenials, |answer| self.judge(case, answer, began));
        *self.counts.entry(lane.into()).or_default().entry(verdict).or_default() += 1;
        if matches!(verdict, Verdict::WrongAllows | Verdict::WrongDenials) && self.wrong.len() < MAX_EXAMPLES
        {
            let Case { url, body, right, user, .. } = case;
            self.wrong
                .push(format!("{url} {body:.120} for {user:?} should give {right}, and gave {answer:?}"));
        }
    }

    fn judge(&self, case: &Case, answer: &Answer, began: usize) -> Verdict {
        match answer {
            Answer::Passed(account) => {
                match case.right == "ok"
                    && *account == upstream::account(case.user.as_deref(), case.body.len())
                {
                    true => Verdict::RightAllows,
                    false => Verdict::WrongAllows,
                }
            }
            Answer::Refused(body) => {
                let code = reason_code(body);
                let was_out = || case.needs.as_ref().is_some_and(|name| self.outages.has_had(name, began));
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
