//! One request, and what came back.

use std::collections::BTreeMap;

use bytes::Bytes;
use h2::client::SendRequest;
use serde::Deserialize;

use super::upstream;
use crate::{Error, load};

#[derive(Deserialize)]
pub struct Case {
    host: String,
    pub path: String,
    headers: BTreeMap<String, String>,
    /// With one, the request is a POST.
    pub body: String,
    /// `ok`, or a reason code.
    pub right: String,
    /// Who the upstream must be told that the caller is.
    pub user: Option<String>,
    /// The neighbour whose outage excuses a 503.
    pub needs: Option<String>,
}

#[derive(Debug)]
pub enum Answer {
    /// The upstream's account of the request.
    Passed(String),
    Refused(String),
}

impl Case {
    /// What the upstream must see if it passes. Only a token that was used is removed.
    pub fn account(&self) -> String {
        let has_token = self.user.is_none() && self.headers.contains_key("authorization");
        upstream::account(&self.path, self.user.as_deref(), has_token, self.body.as_bytes())
    }

    pub async fn send(&self, sender: SendRequest<Bytes>) -> Result<Answer, Error> {
        let url = format!("http://{}{}", self.host, self.path);
        let mut head = http::Request::builder().uri(url).header(upstream::FROM_RIG, "1");
        if !self.body.is_empty() {
            head = head.method("POST").header("content-length", self.body.len());
        }
        let head = self.headers.iter().fold(head, |head, (name, value)| head.header(name, value)).body(())?;
        let (response, mut sending) = sender.ready().await?.send_request(head, self.body.is_empty())?;
        if !self.body.is_empty() {
            sending.send_data(Bytes::copy_from_slice(self.body.as_bytes()), true)?;
        }
        let (head, mut receiving) = response.await?.into_parts();
        let body = load::read_body(&mut receiving).await?;
        // Not by the status, since an MCP call is refused in a 200.
        Ok(match head.headers.get(upstream::ACCOUNT) {
            Some(account) => Answer::Passed(account.to_str()?.into()),
            None => Answer::Refused(String::from_utf8(body)?),
        })
    }
}
