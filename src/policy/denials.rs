//! `denials` on a host or a route: a page, a redirect or a body in place of Doorward's own refusal.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::login::{is_page_url, leads_to};
use super::respond::check_status;
use super::response::ResponseTemplate;
use super::text_template::TextTemplate;
use crate::decision::{Code, Denial, Reply};
use crate::load::{ConfigContext, suggest};
use crate::rule::{Attributes, AvailableVariables};

const DEFAULT: &str = "default";
const MAX_PAGE_BYTES: usize = 256 << 10;
/// A page may look as it likes, and runs no script.
const PAGE_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline' 'self' https:; \
    img-src 'self' https: data:; font-src 'self' https: data:";

pub type DenialsSettings = IndexMap<String, DenialSettings>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DenialSettings {
    /// HTML for browsers. `{{ EXPRESSION }}` in it is replaced by its escaped value.
    page_file: Option<PathBuf>,
    /// Where browsers are sent. Its query may hold `{{ EXPRESSION }}`.
    redirect: Option<String>,
    /// From 300 to 599. A rule's or a backend's own status comes first.
    status: Option<u16>,
    /// Each value is a CEL expression.
    #[serde(default)]
    headers: IndexMap<String, String>,
    /// A CEL expression, or a map or list of them. A string is sent as text, and anything else as JSON.
    body: Option<Value>,
}

/// By reason code, or `default`. A route's come before its host's.
pub struct DenialResponses(Vec<(Option<Code>, Arc<DenialResponse>)>);

pub struct DenialResponse {
    page: Option<TextTemplate>,
    redirect: Option<(u16, TextTemplate)>,
    status: Option<u16>,
    template: ResponseTemplate,
}

impl DenialResponses {
    pub fn compile(
        settings: &DenialsSettings,
        inherited: &Option<Arc<Self>>,
        params: Option<&[String]>,
        cx: &ConfigContext,
    ) -> Option<Arc<Self>> {
        if settings.is_empty() {
            return inherited.clone();
        }
        let available =
            AvailableVariables { request: true, denial: true, params, ..AvailableVariables::default() };
        let own = settings.iter().filter_map(|(name, settings)| {
            let cx = cx.key("denials").key(name);
            let code = Code::ALL.into_iter().find(|code| code.name() == name);
            if code.is_none() && name != DEFAULT {
                let names = Code::ALL.map(Code::name).into_iter().chain([DEFAULT]);
                return cx.fail(format!("`{name}` is not a reason code"), suggest(name, names));
            }
            if code.is_some_and(|code| matches!(code, Code::UnknownHost | Code::Overloaded)) {
                return cx.fail(format!("`{name}` is given before a host is found"), "remove it");
            }
            Some((code, Arc::new(DenialResponse::compile(settings, available, &cx)?)))
        });
        let inherited = inherited.iter().flat_map(|inherited| inherited.0.iter().cloned());
        Some(Arc::new(Self(own.chain(inherited).collect())))
    }

    pub fn find(&self, code: Code) -> Option<&DenialResponse> {
        let find = |wanted| self.0.iter().find(|(known, _)| *known == wanted);
        find(Some(code)).or_else(|| find(None)).map(|(_, response)| &**response)
    }
}

impl DenialResponse {
    fn compile(settings: &DenialSettings, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        let page = cx.optional("page_file", &settings.page_file, |path, cx| match cx.text(path)? {
            page if page.len() > MAX_PAGE_BYTES => cx.fail("the page is over 256 KiB", "link to its images"),
            page => TextTemplate::page(&page, available, cx),
        });
        let redirect = cx.optional("redirect", &settings.redirect, |url, cx| {
            let url = TextTemplate::url(url, available, cx)?;
            if !is_page_url(url.start()) {
                return cx.fail("this is not a page's URL", "write https://HOST/PATH or /PATH");
            }
            Some(url)
        });
        let template = ResponseTemplate::compile(&settings.headers, &settings.body, available, cx)?;
        let (page, redirect) = (page?, redirect?);
        if page.is_some() && redirect.is_some() {
            cx.error("a browser cannot get both `page_file` and `redirect`", "remove one");
        }
        if let Some(status) = settings.status {
            check_status(
                status,
                300,
                redirect.is_some() || template.has_header("location"),
                &cx.key("status"),
            );
        }
        // Beside `redirect`, a 3xx is the redirect's, and other clients keep their refusal's status.
        let of_redirect = settings.status.filter(|status| *status < 400 && redirect.is_some());
        Some(Self {
            page,
            redirect: redirect.map(|url| (of_redirect.unwrap_or(302), url)),
            status: settings.status.filter(|_| of_redirect.is_none()),
            template,
        })
    }

    /// `usual` makes the reply that Doorward would send by itself.
    pub fn reply(
        &self,
        mut denial: Denial,
        attributes: &Attributes,
        usual: impl Fn(&Denial) -> Reply,
    ) -> Reply {
        let (request, usual_status) = (attributes.request, denial.status);
        if !denial.has_own_status && usual_status == denial.code.status() {
            denial.status = self.status.unwrap_or(usual_status);
        }
        let attributes = &Attributes { denial: Some(&denial), ..*attributes };
        let for_browser = || match (&self.redirect, &self.page) {
            (Some((status, url)), _) if !leads_to(url.start(), request) => {
                Some(Reply { status: *status, ..Reply::redirect(&url.render(attributes)) })
            }
            (_, Some(page)) => Some(
                Reply::new(denial.status, "text/html; charset=utf-8", page.render(attributes))
                    .header("content-security-policy", PAGE_POLICY),
            ),
            _ => None,
        };
        let reply = request.is_navigation().then(for_browser).flatten();
        let reply = reply.or_else(|| self.template.reply(denial.status, attributes).ok().flatten());
        let mut reply = reply.unwrap_or_else(|| usual(&denial));
        let own = denial.headers.iter().filter(|(name, _)| name != "content-type");
        reply.replace_headers(own.cloned().collect());
        self.template.set_headers(&mut reply, attributes);
        if reply.leads_nowhere() {
            reply.status = usual_status;
        }
        reply
    }
}
