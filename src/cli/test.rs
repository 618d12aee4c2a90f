use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use super::expectation::differences;
use super::explain::describe;
use super::explanation::Explanation;
use super::sample::{ConnectionArgs, Sample, check_authenticator};
use super::sources::{SecretArgs, SourceArgs};
use super::{Outcome, block_on, print, printable};
use crate::backend::BackendResponse;
use crate::config::cases::{self, Approval, Case};
use crate::engine::{Engine, Simulation, Stub};
use crate::identity::AssumedClaims;
use crate::json::Document;
use crate::request::Request;

#[derive(clap::Args)]
#[command(after_help = "Cases give their claims and their backends' answers, so nothing is called.")]
pub struct Test {
    #[command(flatten)]
    sources: SourceArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    /// Fail a case that draws a warning
    #[arg(long)]
    strict: bool,
    /// YAML files of cases
    #[arg(required = true)]
    cases: Vec<PathBuf>,
}

impl Test {
    pub fn run(self) -> Outcome {
        let engine = self.secrets.load_offline(self.sources)?.into_engine();
        let files: Vec<_> = self.cases.iter().map(|path| cases::read(path)).collect::<Result<_, _>>()?;
        let (mut total, mut failed) = (0, 0);
        for (path, cases) in self.cases.iter().zip(&files) {
            for case in cases {
                let name = printable(&case.name);
                total += 1;
                match block_on(run_case(&engine, case, self.strict))? {
                    Ok(None) => print(format_args!("ok    {name}"))?,
                    Ok(Some(warning)) => print(format_args!("ok    {name}\n      {warning}"))?,
                    Err(report) => {
                        failed += 1;
                        let lines = report.lines().map(|line| format!("      {line}").trim_end().to_owned());
                        let report = lines.collect::<Vec<_>>().join("\n");
                        print(format_args!("FAIL  {name} ({})\n{report}\n", path.display()))?
                    }
                };
            }
        }
        print(format_args!("{} of {total} cases passed", total - failed))?;
        Ok(failed == 0)
    }
}

/// A case that passes may have a warning. The error is the report of one that fails.
async fn run_case(engine: &Engine, case: &Case, is_strict: bool) -> Result<Option<String>, String> {
    let (method, url) = case.request.trim().split_once(' ').unwrap_or(("GET", case.request.trim()));
    let sample = Sample {
        method,
        url: url.trim(),
        headers: case.headers.clone().into_iter().collect(),
        body: case.body.as_ref().map(|body| body.as_str().map_or_else(|| body.to_string(), String::from)),
        source_ip: case.source_ip,
        source_principal: case.source_principal.as_deref(),
        connection: ConnectionArgs {
            destination: case.destination,
            destination_principal: case.destination_principal.clone(),
            sni: case.sni.clone(),
            certificate: case.certificate.clone(),
            filter_metadata: case.filter_metadata.clone(),
        },
        context: case.context.clone().into_iter().collect(),
        now: case.now,
    };
    let request = sample.request()?;
    check_authenticator(case.authenticator.as_deref(), &engine.snapshot())?;
    let simulation = Simulation {
        claims: case
            .claims
            .clone()
            .map(|claims| AssumedClaims { claims, authenticator: case.authenticator.clone() }),
        stubs: Some(
            case.backends
                .iter()
                .map(|(name, given)| Ok((name.clone(), stub(given)?)))
                .collect::<Result<HashMap<_, _>, String>>()?,
        ),
        replies: Some(case.lookups.iter().map(|(name, given)| (name.clone(), reply(given))).collect()),
        approved: case.approval.map(|approval| approval == Approval::Approve),
        ..Simulation::default()
    };
    // Keys are never fetched here, so a real token for a remote issuer would wait in vain.
    let deadline = Some(tokio::time::Instant::now() + Duration::from_secs(2));
    let explanation = Explanation::of(engine, Request { deadline, ..request.clone() }, simulation).await;
    let mut found = differences(case, &request, &explanation);
    let warning =
        explanation.asked.flaw_in_claims.as_ref().map(|flaw| format!("warning: {}", printable(flaw)));
    if found.is_empty() && !(is_strict && warning.is_some()) {
        return Ok(warning);
    }
    found.extend(warning);
    Err(format!("{}\n\n{}", found.join("\n"), describe(&explanation)))
}

fn reply(given: &Value) -> Option<Document> {
    Document::from_value(given).ok().filter(|_| given != "error")
}

fn stub(given: &Value) -> Result<Stub, String> {
    let answer = match given.as_str() {
        Some("error") => return Ok(Stub::Fails),
        Some(word @ ("allow" | "deny")) => Ok(BackendResponse::verdict(word == "allow")),
        _ => BackendResponse::from_webhook_reply(given),
    };
    answer
        .map(|answer| Stub::Answers(Box::new(answer)))
        .map_err(|_| "a backend's answer is allow, deny, error, or a map with `allowed`".into())
}
