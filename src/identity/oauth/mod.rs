//! Doorward as an OAuth client: how it names itself at a token endpoint, and how it reads the reply.

mod assertion;
mod client;
mod reply;

pub use client::{ClientAuth, ClientSettings, basic};
pub use reply::{TokenReply, Tokens};
