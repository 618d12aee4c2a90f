//! Doorward's engine, for a program that has its own way to receive requests. The Envoy module is one.
//!
//! ```no_run
//! use doorward::embed::{CheckRequest, Outcome, Policy, Sources};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let authorizer = Policy::load(Sources::new(["doorward.yaml"]))?.start()?;
//! authorizer.ready().await;
//!
//! let request = CheckRequest::new("GET", "https", "shop.example.com", "/orders?page=2")
//!     .headers([("authorization", "Bearer …")]);
//! match authorizer.check(request).await {
//!     Outcome::Allow(allow) => println!("forward it with {:?}", Vec::from_iter(allow.set_headers())),
//!     Outcome::Respond(response) => println!("answer {} ({})", response.status(), response.code()),
//! }
//!
//! tokio::time::sleep(authorizer.begin_shutdown()).await;
//! authorizer.drain(async {}).await;
//! # Ok(())
//! # }
//! ```

mod check;
mod outcome;
mod ports;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod upload;

pub use outcome::{Allow, Outcome, Response};
pub use ports::{OpenPorts, Ports};
pub use reply::{ReplyChanges, ReplyEditor, ToolList};
pub use request::CheckRequest;
pub use upload::Upload;

pub use crate::config::{LoadError, Sources};
pub use crate::lifecycle::{Authorizer, Policy, StartError};
pub use crate::telemetry::log::{LogError, init_logging};

/// They hold credentials and secrets, so they print only their names.
macro_rules! opaque_debug {
    ($($name:ident),*) => {$(
        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque_debug!(
    Allow,
    Authorizer,
    CheckRequest,
    OpenPorts,
    Policy,
    ReplyChanges,
    ReplyEditor,
    Response,
    ToolList,
    Upload
);
