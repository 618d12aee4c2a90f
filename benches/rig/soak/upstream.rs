//! The protected service, which gives an account of what reached it.

use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use parking_lot::Mutex;

use super::tally::Tally;
use crate::{Error, load};

pub const FROM_RIG: &str = "x-from-rig";
pub const ACCOUNT: &str = "x-upstream-saw";

pub fn account<'a>(users: impl IntoIterator<Item = &'a str>, body_bytes: usize) -> String {
    format!("users {:?}, {body_bytes} bytes", users.into_iter().collect::<Vec<_>>())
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
    respond.send_response(
        http::Response::builder().header(ACCOUNT, account(users, body.len())).body(())?,
        true,
    )?;
    Ok(())
}
