//! `respond` on a route: Doorward answers in the upstream's place.

use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::Definitions;
use super::response::ResponseTemplate;
use crate::backend::Lookup;
use crate::decision::{Code, Denial, Reply};
use crate::load::ConfigContext;
use crate::rule::{Attributes, AvailableVariables};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RespondSettings {
    /// From 200 to 599. Default 200.
    status: Option<u16>,
    /// Each value is a CEL expression.
    #[serde(default)]
    headers: IndexMap<String, String>,
    /// A CEL expression, or a map or list of them. A string is sent as text, and anything else as JSON.
    body: Option<Value>,
}

pub struct Respond {
    pub status: u16,
    pub lookups: Vec<Arc<Lookup>>,
    template: ResponseTemplate,
}

impl Respond {
    pub fn compile(
        settings: &RespondSettings,
        available: AvailableVariables,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let status = settings.status.unwrap_or(200);
        let template = ResponseTemplate::compile(&settings.headers, &settings.body, available, cx)?;
        check_status(status, 200, template.has_header("location"), &cx.key("status"));
        if matches!(status, 204 | 205) && template.has_body() {
            cx.key("body").error(format!("a {status} has no body"), "remove `body`, or use 200");
        }
        Some(Self { status, lookups: definitions.lookups.read_by(template.rules(), available, cx), template })
    }

    pub fn reply(&self, attributes: &Attributes) -> Result<Reply, Denial> {
        let refuse = |why: String| Denial::new(Code::PolicyDenied, why);
        if self.status < 300 && !attributes.request.capabilities.answer_success {
            let why =
                "`respond` can give a 2xx only over gRPC or in the Envoy module: here it would be an allow";
            return Err(refuse(why.into()));
        }
        let reply = self.template.reply(self.status, attributes);
        let reply = reply.map_err(|error| refuse(format!("the `body` of `respond` failed: {error}")))?;
        let mut reply = reply.unwrap_or_else(|| Reply::new(self.status, "text/plain", String::new()));
        self.template.set_headers(&mut reply, attributes);
        if reply.leads_nowhere() {
            return Err(refuse("the `location` of `respond` has no value".into()));
        }
        Ok(reply)
    }
}

pub fn check_status(status: u16, least: u16, has_location: bool, cx: &ConfigContext) {
    match status {
        _ if !(least..600).contains(&status) => {
            cx.error("`status` is out of range", format!("use a status from {least} to 599"));
        }
        301 | 302 | 303 | 307 | 308 if has_location => {}
        301 | 302 | 303 | 307 | 308 => cx.error("this redirect leads nowhere", "add `location` to `headers`"),
        // A 304 would have the browser show its stored copy of the page.
        300..400 => cx.error(format!("{status} is not a redirect"), "use 301, 302, 303, 307 or 308"),
        _ => {}
    }
}
