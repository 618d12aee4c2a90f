//! OPA's data API, with the results that its Envoy plugin takes from policies.

use async_trait::async_trait;
use bytestring::ByteString;
use serde_json::Value;

use super::opa_input::input;
use super::{read_reply, text};
use crate::backend::client::Exchange;
use crate::backend::response::{headers_from_json, metadata_from_json};
use crate::backend::{BackendRequest, BackendResponse, PolicyBackend};
use crate::outbound::{Call, CallError, ErrorKind};

pub struct Opa;

#[async_trait]
impl PolicyBackend for Opa {
    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let call = match input(request, &exchange.context.uid) {
            Ok(input) => Call::post(exchange.url(), "application/json", input),
            Err(malformed) => {
                let (message, reason) = (Some(malformed.to_string()), Some("malformed_request".into()));
                return Ok(BackendResponse {
                    status: Some(400),
                    message,
                    reason,
                    ..BackendResponse::verdict(false)
                });
            }
        };
        let response = exchange.send(call).await?;
        let reply = read_reply(&response, &["result", "allowed"])?;
        let Some(result @ Value::Object(_)) = reply.get("result") else {
            return BackendResponse::from_json(reply.get("result"), "result");
        };
        let answer = BackendResponse::from_json(result.get("allowed"), "result.allowed")?;
        let headers = headers_from_json(result.get("headers"));
        if !answer.allowed {
            let status = result
                .get("http_status")
                .and_then(Value::as_u64)
                .filter(|status| (300..600).contains(status));
            let (status, body) = (status.map(|status| status as u16), text(result.get("body")));
            return Ok(BackendResponse { status, body, client_headers: headers, ..answer });
        }
        if result.get("query_parameters_to_set").and_then(Value::as_object).is_some_and(|set| !set.is_empty())
        {
            return Err(CallError::new(
                ErrorKind::NoVerdict,
                "the allow depends on `query_parameters_to_set`, which is not supported",
            ));
        }
        Ok(BackendResponse {
            upstream_headers: headers,
            client_headers: headers_from_json(result.get("response_headers_to_add")),
            remove_headers: names(result, "request_headers_to_remove")?,
            remove_query: names(result, "query_parameters_to_remove")?,
            metadata: metadata_from_json(result.get("dynamic_metadata")),
            ..answer
        })
    }
}

/// A list of what to remove. An allow whose list cannot be read must not pass without it.
fn names(result: &Value, member: &str) -> Result<Vec<ByteString>, CallError> {
    let Some(list) = result.get(member).filter(|list| !list.is_null()) else { return Ok(Vec::new()) };
    let names =
        list.as_array().and_then(|list| list.iter().map(|name| name.as_str().map(Into::into)).collect());
    names.ok_or_else(|| {
        CallError::new(ErrorKind::NoVerdict, format_args!("`{member}` is not a list of strings"))
    })
}
