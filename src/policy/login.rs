//! The redirect that sends a browser to a sign-in page of the user's own.

use schemars::JsonSchema;
use serde::Deserialize;
use url::{Position, Url};

use crate::decision::Reply;
use crate::load::ConfigContext;
use crate::request::Request;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LoginSettings {
    /// A full URL, or a public path on this host.
    url: String,
    /// The query parameter that carries the address to come back to.
    return_parameter: Option<String>,
}

pub struct Login {
    url: String,
    return_parameter: Option<String>,
}

impl Login {
    pub fn compile(settings: &LoginSettings, cx: &ConfigContext) -> Option<Self> {
        let url = &settings.url;
        if !is_page_url(url) {
            return cx
                .key("url")
                .fail(format!("{url:?} is not a sign-in page's URL"), "write https://HOST/PATH or /PATH");
        }
        cx.key("url").warn_of_placeholder(url, "`return_parameter` adds the address to come back to");
        Some(Self { url: url.clone(), return_parameter: settings.return_parameter.clone() })
    }

    /// The page's path, if it is on the host itself.
    pub fn local_path(&self) -> Option<&str> {
        self.url.split('?').next().filter(|path| path.starts_with('/'))
    }

    /// Whether the request is for the page itself, so that a redirect would loop.
    pub fn is_page(&self, request: &Request) -> bool {
        leads_to(&self.url, request)
    }

    /// The return address names a host only if the policy does, so a forged `Host` cannot lead elsewhere.
    pub fn redirect(&self, request: &Request, host_is_listed: bool) -> Reply {
        let Some(parameter) = &self.return_parameter else { return Reply::redirect(&self.url) };
        let scheme = if request.scheme == "http" { "http" } else { "https" };
        let origin = if host_is_listed { format!("{scheme}://{}", request.authority) } else { String::new() };
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair(parameter, &(origin + &request.local_uri()))
            .finish();
        Reply::redirect(&format!("{}{}{query}", self.url, if self.url.contains('?') { '&' } else { '?' }))
    }
}

/// A full URL, or a path on the request's own host.
pub fn is_page_url(url: &str) -> bool {
    let is_local = url.starts_with('/') && !url.starts_with("//");
    !url.contains('#')
        && (is_local || Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https")))
}

pub fn leads_to(url: &str, request: &Request) -> bool {
    let is_here = |url: Url| {
        url.path() == request.raw_path()
            && url[Position::BeforeHost..Position::AfterPort].eq_ignore_ascii_case(&request.authority)
    };
    url.split('?').next() == Some(request.raw_path()) || Url::parse(url).is_ok_and(is_here)
}
