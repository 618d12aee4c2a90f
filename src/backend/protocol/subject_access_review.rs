//! A Kubernetes SubjectAccessReview, so that the cluster's RBAC decides.

use std::sync::Arc;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::without_nulls;
use crate::backend::client::Exchange;
use crate::backend::{BackendRequest, BackendResponse, BackendSettings, PolicyBackend};
use crate::load::ConfigContext;
use crate::outbound::{ApiServer, CallError, ErrorKind};
use crate::request::Principal;
use crate::rule::{Attributes, AvailableVariables, Rule};

const PATH: &str = "apis/authorization.k8s.io/v1/subjectaccessreviews";
/// The API server believes any user and groups, and allows everything to `system:masters`.
const RESERVED: &str = "system:";

/// What the caller must be allowed to do. Each value is a CEL expression that gives a string.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ResourceSettings {
    verb: String,
    /// By default, the core group.
    group: Option<String>,
    resource: String,
    subresource: Option<String>,
    /// Without it, the caller needs the right in every namespace.
    namespace: Option<String>,
    /// Without it, the caller needs the right for every name.
    name: Option<String>,
}

pub struct SubjectAccessReview {
    cluster: Arc<str>,
    resource: Vec<(&'static str, Rule)>,
    user: Option<Rule>,
    groups: Option<Rule>,
}

impl SubjectAccessReview {
    pub fn compile(settings: &BackendSettings, cx: &ConfigContext) -> Self {
        let available = AvailableVariables { request: true, ..AvailableVariables::default() };
        let rule = |key, source: Option<&String>, cx: &ConfigContext| {
            Rule::compile(source?, available, &cx.key(key))
        };
        if settings.resource.is_none() {
            cx.error("`resource` is missing", "add one, such as {resource: '\"pods\"', verb: '\"get\"'}");
        }
        let sources = settings.resource.iter().flat_map(|it| {
            [
                ("verb", Some(&it.verb)),
                ("group", it.group.as_ref()),
                ("resource", Some(&it.resource)),
                ("subresource", it.subresource.as_ref()),
                ("namespace", it.namespace.as_ref()),
                ("name", it.name.as_ref()),
            ]
        });
        Self {
            cluster: ApiServer::cluster_at(settings.url.as_deref()),
            resource: sources
                .filter_map(|(key, source)| Some((key, rule(key, source, &cx.key("resource"))?)))
                .collect(),
            user: rule("user", settings.user.as_ref(), cx),
            groups: rule("groups", settings.groups.as_ref(), cx),
        }
    }

    fn spec(&self, attributes: &Attributes) -> Result<Value, String> {
        let caller = attributes.principal.ok_or("the caller is anonymous")?;
        let text = |key: &str, rule: &Rule| match rule.value(attributes) {
            Ok(Value::String(text)) => Ok(text),
            _ => Err(format!("`{key}` gave no string")),
        };
        let user =
            self.user.as_ref().map_or_else(|| Ok(caller.subject.to_string()), |rule| text("user", rule))?;
        let is_vouched = caller.cluster.as_ref() == Some(&self.cluster) && caller.subject == user;
        if user.is_empty() || (user.starts_with(RESERVED) && !is_vouched) {
            return Err("the cluster did not vouch for this name".into());
        }
        let of_cluster = |name| caller.own_claim(name).filter(|_| is_vouched);
        let mut groups = self.groups(caller, attributes)?;
        let vouched_groups = of_cluster("groups").and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
        groups.retain(|group| {
            !group.starts_with(RESERVED) || vouched_groups.iter().any(|known| known == group)
        });

        let resource =
            self.resource.iter().map(|(key, rule)| Ok(((*key).to_owned(), text(key, rule)?.into())));
        Ok(without_nulls(json!({
            "user": user,
            "groups": groups,
            "uid": of_cluster("uid"),
            "extra": of_cluster("extra"),
            "resourceAttributes": resource.collect::<Result<Map<_, _>, String>>()?,
        })))
    }

    fn groups(&self, caller: &Principal, attributes: &Attributes) -> Result<Vec<String>, String> {
        let groups = match &self.groups {
            Some(rule) => rule.value(attributes).ok(),
            None => Some(caller.claims.get("groups").cloned().unwrap_or_default()),
        };
        let groups = match groups {
            Some(Value::Null) => Some(Vec::new()),
            Some(Value::String(only)) => Some(vec![only]),
            other => other.and_then(|list| serde_json::from_value(list).ok()),
        };
        groups.ok_or_else(|| "`groups` gave no list of strings".into())
    }
}

#[async_trait]
impl PolicyBackend for SubjectAccessReview {
    fn question(&self, attributes: &Attributes) -> Result<Option<Arc<str>>, String> {
        let spec = self.spec(attributes)?;
        let review =
            json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SubjectAccessReview", "spec": spec});
        Ok(Some(review.to_string().into()))
    }

    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let review = request.question.as_deref();
        let review =
            review.ok_or_else(|| CallError::new(ErrorKind::Unsendable, "there is nothing to review"))?;
        let response = exchange.send(ApiServer::create(exchange.url(), PATH, review.to_owned())).await?;
        let status = ApiServer::status_in(&response)?;
        // The server's `reason` names roles and bindings, which a client has no need to learn.
        let answer = BackendResponse::from_json(status.get("allowed"), "allowed")?;
        Ok(BackendResponse::verdict(answer.allowed && status["denied"] != true))
    }
}
