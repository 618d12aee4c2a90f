//! An OpenID AuthZEN 1.0 access evaluation.

use async_trait::async_trait;
use serde_json::json;

use super::{object, read_reply, text, without_nulls};
use crate::backend::line::Exchange;
use crate::backend::question::SentMcp;
use crate::backend::{Answer, Call, Failure, PolicyBackend, Question};
use crate::json::{Draft, Json, Shape};

const EVALUATION_PATH: &str = "/access/v1/evaluation";

pub struct Authzen;

#[async_trait]
impl PolicyBackend for Authzen {
    async fn ask(&self, question: &Question, exchange: &Exchange<'_>) -> Result<Answer, Failure> {
        let mut url = exchange.url();
        if url.path() == "/" {
            url.set_path(EVALUATION_PATH);
        }
        let call = Call::post(url, "application/json", evaluation(question));
        let reply = read_reply(&exchange.send(call).await?, &["decision"])?;
        let answer = Answer::from_json(reply.get("decision"), "decision")?;
        let obligations = reply.pointer("/context/obligations");
        if answer.allowed && obligations.is_some_and(|list| !list.is_null() && *list != json!([])) {
            return Ok(Answer { reason: Some("unmet_obligations".into()), ..Answer::verdict(false) });
        }
        Ok(Answer { reason: text(reply.pointer("/context/reason")), ..answer })
    }
}

fn evaluation(question: &Question) -> String {
    let caller = question.caller.as_ref();
    let claims = caller.map(|caller| caller.claims()).unwrap_or_default();
    let (action, kind, id) = match &question.mcp {
        Some(mcp) if mcp.name.is_empty() => (&*mcp.method, "mcp_server", &*question.host_name),
        Some(mcp) => (&*mcp.method, mcp_resource_type(mcp), &*mcp.name),
        None => (&*question.method, "route", &*question.route_template),
    };
    let evaluation = json!({
        "subject": {
            "type": if caller.is_some() { "identity" } else { "anonymous" },
            "id": caller.and_then(|caller| caller.subject.as_deref()).unwrap_or("anonymous"),
            "properties": claims,
        },
        "action": {"name": action},
        "resource": {"type": kind, "id": id, "properties": without_nulls(json!({
            "uri": question.uri(),
            "scheme": &*question.scheme,
            "hostname": &*question.host,
            "path": &*question.path,
            "params": object(&question.params),
            "ip": question.source_ip(),
        }))},
        "context": without_nulls(json!({
            "agent": question.mcp.as_ref().and_then(|_| claims.get("client_id")),
            "headers": (!question.headers.is_empty()).then(|| object(&question.headers)),
        })),
    });
    let arguments = question.mcp_json().and_then(|message| message.at(&["params", "arguments"]));
    let given = |json: &Json| json.shape() != Shape::Null;
    Draft::from(evaluation)
        .with(&["resource", "properties"], "body", question.body_json().filter(given))
        .with(&["resource", "properties"], "arguments", arguments.filter(given))
        .compact()
}

fn mcp_resource_type(mcp: &SentMcp) -> &'static str {
    let reference = mcp.message.json().at(&["params", "ref", "type"]).and_then(Json::as_str);
    let completes_prompt = reference.is_some_and(|kind| kind == "ref/prompt");
    match mcp.method.split('/').next() {
        Some("tools") => "tool",
        Some("prompts") => "prompt",
        Some("completion") if completes_prompt => "prompt",
        Some("tasks") => "task",
        _ => "resource",
    }
}
