//! What a policy allows, worked out without a request: each route's effective terms, and how two policies differ.
//!
//! Routes are found by the real router. Terms are read from the policy as it is written, and a key that this
//! module does not know counts as protection, so a new one cannot be missed.

mod changes;
mod compare;
mod policy;
mod samples;
mod table;
mod terms;

pub use changes::{Change, changes};
pub use compare::Effect;
pub use policy::Policy;
pub use table::{HostTable, Row, tables};
pub use terms::Term;
