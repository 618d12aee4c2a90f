//! The protected service, which gives an account of what reached it.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use parking_lot::Mutex;

use super::tally::Tally;
use crate::{Error, load};

pub const FROM_RIG: &str = "x-from-rig";
pub const ACCOUNT: &str = "x-upstream-saw";

pub fn account<'a>(
    path: &str,
    users: impl IntoIterator<Item = &'a str>,
    has_token: bool,
    body: &[u8],
) -> String {
    let mut digest = DefaultHasher::new();
    digest.write(body);
    format!(
        "{path} for {:?}, token {has_token}, body {:x}",
        users.into_iter().collect::<Vec<_>>(),
        digest.finish()
    )
}

pub async fn answer(
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    tally: Arc<Mutex<Tally>>,
) -> Result<(), Error> {
    let (head, mut receiving) = request.into_parts();
    tally.lock().arrivals += u64::from(head.headers.contains_key(FROM_RIG));
    let body = load::read_body(&mut receiving).await?;
    let users = head.headers.get_all("x-auth-user").iter().map(|user| user.to_str().unwrap_or("?"));
    let account = account(head.uri.path(), users, head.headers.contains_key("authorization"), &body);
    respond.send_response(http::Response::builder().header(ACCOUNT, account).body(())?, true)?;
    Ok(())
}
