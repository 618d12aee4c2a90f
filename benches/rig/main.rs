//! The compiled parts of the benchmark: two baseline servers and the load generators.
//! `benches/run` and `tests/soak/run` drive them.

#[path = "../../src/server/corked.rs"]
mod corked;
mod http1;
mod load;
mod servers;
mod signature;
mod soak;

use std::net::SocketAddr;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Parser)]
enum Command {
    /// Answer every call with one constant allow, on bare h2
    H2 { address: SocketAddr },
    /// Allow everything, on tonic and envoy-types
    Empty {
        address: SocketAddr,
        /// A file with the CheckResponse to give, in place of a bare allow
        answer: Option<std::path::PathBuf>,
        /// Use the runtime that `#[tokio::main]` gives, in place of a current-thread one
        #[arg(long)]
        multi_thread: bool,
    },
    /// Send requests, check each answer, and print figures as JSON
    Load(load::Load),
    /// The same over HTTP/1.1
    Http1(http1::Http1),
    /// Print the microseconds that one RS256 verification takes
    Signature,
    /// Send requests whose right answers are known, as standard input directs, and count the wrong ones
    Soak(soak::Soak),
}

fn main() -> Result<(), Error> {
    let command = Command::parse();
    let mut runtime = match command {
        Command::Empty { multi_thread: true, .. } => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    runtime.enable_all().build()?.block_on(async {
        match command {
            Command::H2 { address } => servers::bare_h2(address).await,
            Command::Empty { address, answer, .. } => servers::empty(address, answer).await,
            Command::Load(load) => load.run().await,
            Command::Http1(load) => load.run().await,
            Command::Signature => signature::measure(),
            Command::Soak(soak) => soak.run().await,
        }
    })
}
