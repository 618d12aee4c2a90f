//! Another ext_authz server's `Check`, asked as Envoy would ask it.

use async_trait::async_trait;
use envoy_types::pb::envoy::config::core::v3::{Address, HeaderValueOption, SocketAddress, address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request, TlsSession};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{
    AttributeContext, CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse,
};
use envoy_types::pb::google::protobuf::{self, value::Kind};
use serde_json::Value;

use super::{envoy, unary};
use crate::backend::client::{Exchange, VIA};
use crate::backend::response::metadata_from_json;
use crate::backend::{BackendRequest, BackendResponse, PolicyBackend};
use crate::outbound::{CallError, ErrorKind};
use crate::request::Pair;

pub struct ExtAuthz;

#[async_trait]
impl PolicyBackend for ExtAuthz {
    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let method = "/envoy.service.auth.v3.Authorization/Check";
        let reply: CheckResponse = unary::call(exchange, method, message(request, exchange)).await?;
        let metadata = metadata_from_json(reply.dynamic_metadata.map(from_struct).as_ref());
        let answer = match (reply.status.map(|status| status.code), reply.http_response) {
            (Some(0), None) => Ok(BackendResponse::verdict(true)),
            (Some(0), Some(HttpResponse::OkResponse(ok))) => allowed(ok),
            (None | Some(0), _) => {
                Err(CallError::new(ErrorKind::NoVerdict, "the status is missing or contradicts the response"))
            }
            (Some(_), Some(HttpResponse::DeniedResponse(denied))) => denied_with(denied),
            (Some(_), _) => Ok(BackendResponse::verdict(false)),
        };
        Ok(BackendResponse { metadata, ..answer? })
    }
}

fn message(request: &BackendRequest, exchange: &Exchange) -> CheckRequest {
    let socket = request.source_ip().map(|address| SocketAddress { address, ..SocketAddress::default() });
    let source = Peer {
        address: socket.map(|socket| Address { address: Some(address::Address::SocketAddress(socket)) }),
        principal: request.source_principal.to_string(),
        certificate: request.source_certificate.to_string(),
        ..Peer::default()
    };
    let owned = |(name, value): &Pair| (name.to_string(), value.to_string());
    let mut attributes = AttributeContext {
        source: Some(source),
        context_extensions: request.context.iter().map(owned).collect(),
        ..AttributeContext::default()
    };
    if request.is_connection() {
        attributes.tls_session = Some(TlsSession { sni: request.host.to_string() });
    } else {
        attributes.tls_session = request.sni.as_deref().map(|sni| TlsSession { sni: sni.into() });
        attributes.request = Some(Request { time: Some(envoy::now()), http: Some(http(request, exchange)) });
    }
    CheckRequest { attributes: Some(attributes) }
}

fn http(request: &BackendRequest, exchange: &Exchange) -> HttpRequest {
    let body = request.any_body();
    let mut headers = envoy::headers(request, body.as_ref());
    headers.insert(VIA.into(), exchange.context.via.clone());
    let raw = body.map(|body| body.raw).unwrap_or_default();
    HttpRequest {
        id: exchange.context.uid.clone(),
        method: request.method.to_string(),
        scheme: request.scheme.to_string(),
        host: request.host.to_string(),
        headers: headers.into_iter().collect(),
        path: request.uri(),
        size: raw.len() as i64,
        body: String::from_utf8_lossy(&raw).into_owned(),
        ..HttpRequest::default()
    }
}

fn allowed(ok: OkHttpResponse) -> Result<BackendResponse, CallError> {
    if !ok.query_parameters_to_set.is_empty() {
        return Err(CallError::new(
            ErrorKind::NoVerdict,
            "the allow depends on `query_parameters_to_set`, which is not supported",
        ));
    }
    Ok(BackendResponse {
        upstream_headers: pairs(ok.headers),
        client_headers: pairs(ok.response_headers_to_add),
        remove_headers: ok.headers_to_remove.into_iter().map(Into::into).collect(),
        remove_query: ok.query_parameters_to_remove.into_iter().map(Into::into).collect(),
        ..BackendResponse::verdict(true)
    })
}

fn denied_with(denied: DeniedHttpResponse) -> Result<BackendResponse, CallError> {
    let status =
        denied.status.and_then(|status| u16::try_from(status.code).ok()).filter(|status| *status >= 300);
    if let Some(status @ 500..) = status {
        // The server's own outage: a refusal, but not one to cache.
        return Err(CallError::new(ErrorKind::NoVerdict, format_args!("it refused with HTTP {status}")));
    }
    let body = Some(denied.body).filter(|body| !body.is_empty());
    Ok(BackendResponse {
        status,
        body,
        client_headers: pairs(denied.headers),
        ..BackendResponse::verdict(false)
    })
}

fn pairs(headers: Vec<HeaderValueOption>) -> Vec<Pair> {
    let lines = headers.into_iter().filter_map(|option| option.header).map(|header| {
        let value = if header.value.is_empty() {
            String::from_utf8_lossy(&header.raw_value).into()
        } else {
            header.value
        };
        (header.key.into(), value.into())
    });
    lines.collect()
}

fn from_struct(members: protobuf::Struct) -> Value {
    let mut object: Value =
        members.fields.into_iter().map(|(name, value)| (name, from_value(value))).collect();
    object.sort_all_objects();
    object
}

fn from_value(value: protobuf::Value) -> Value {
    match value.kind {
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::BoolValue(truth)) => truth.into(),
        // Protobuf has only doubles, and 5 must not become `5.0`.
        Some(Kind::NumberValue(number)) => number.to_string().parse().unwrap_or_default(),
        Some(Kind::ListValue(list)) => list.values.into_iter().map(from_value).collect(),
        Some(Kind::StructValue(members)) => from_struct(members),
        Some(Kind::NullValue(_)) | None => Value::Null,
    }
}
