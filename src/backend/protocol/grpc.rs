//! `doorward.v1.Policy/Decide`: the webhook envelope, typed.

use async_trait::async_trait;
use envoy_types::pb::google::protobuf::{self, value::Kind};
use serde_json::{Map, Value};

use super::{envoy, text, unary, webhook};
use crate::backend::client::Exchange;
use crate::backend::{BackendRequest, BackendResponse, PolicyBackend};
use crate::json::Json;
use crate::outbound::{CallError, ErrorKind};

mod wire {
    include!(concat!(env!("OUT_DIR"), "/doorward.v1.rs"));
}

/// Beyond this, a double no longer holds every integer.
const MAX_EXACT_INTEGER: f64 = 9_007_199_254_740_991.0;

pub struct Grpc;

#[async_trait]
impl PolicyBackend for Grpc {
    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let uid = &exchange.context.uid;
        let reply: wire::DecideResponse =
            unary::call(exchange, "/doorward.v1.Policy/Decide", message(request, uid)).await?;
        webhook::check_uid(Some(Some(&reply.uid)), uid)?;
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        let answer = BackendResponse {
            allowed: reply
                .allowed
                .ok_or_else(|| CallError::new(ErrorKind::NoVerdict, "`allowed` is not set"))?,
            status: webhook::denial_status(reply.code.into()),
            message: given(reply.message),
            reason: given(reply.reason),
            details: (!reply.details.is_empty()).then(|| reply.details.into_iter().collect()),
            metadata: reply.metadata.into_iter().map(|(key, value)| (key.into(), value.into())).collect(),
            ..BackendResponse::default()
        };
        Ok(answer.with_headers(
            reply.headers.into_iter().map(|header| (header.name.into(), header.value.into())).collect(),
        ))
    }
}

fn message(request: &BackendRequest, uid: &str) -> wire::DecideRequest {
    wire::DecideRequest {
        version: webhook::VERSION.into(),
        uid: uid.into(),
        timestamp: Some(envoy::now()),
        principal: request.caller.as_ref().map(|caller| {
            let claims = caller.claims();
            wire::Principal {
                sub: caller.subject.as_deref().unwrap_or_default().into(),
                name: text(claims.get("name")).unwrap_or_default(),
                email: text(claims.get("email")).unwrap_or_default(),
                claims: Some(to_struct(claims)),
            }
        }),
        context: Some(wire::Context {
            server_name: request.host_name.to_string(),
            source_ip: request.source_ip().unwrap_or_default(),
            transport: webhook::transport(request).into(),
        }),
        request: Some(wire::Request {
            method: request.method.to_string(),
            scheme: request.scheme.to_string(),
            host: request.host.to_string(),
            path: request.path.to_string(),
            route: request.route_name.to_string(),
            query: request.query.as_deref().map(String::from),
            has_query: request.has_query,
            sni: request.sni.as_deref().map(String::from),
            headers: request
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_string()))
                .collect(),
            body_json: request.body_json().map(Json::compact),
        }),
        mcp_request_json: request.mcp_json().map(Json::compact),
    }
}

fn to_struct(members: Map<String, Value>) -> protobuf::Struct {
    protobuf::Struct { fields: members.into_iter().map(|(name, value)| (name, to_value(value))).collect() }
}

fn to_value(json: Value) -> protobuf::Value {
    let kind = match json {
        Value::Null => Kind::NullValue(0),
        Value::Bool(truth) => Kind::BoolValue(truth),
        Value::Number(number) => match number.as_f64().filter(|double| double.abs() <= MAX_EXACT_INTEGER) {
            Some(double) => Kind::NumberValue(double),
            None => Kind::StringValue(number.to_string()),
        },
        Value::String(text) => Kind::StringValue(text),
        Value::Array(items) => {
            Kind::ListValue(protobuf::ListValue { values: items.into_iter().map(to_value).collect() })
        }
        Value::Object(members) => Kind::StructValue(to_struct(members)),
    };
    protobuf::Value { kind: Some(kind) }
}
