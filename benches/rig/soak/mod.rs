//! The soak's traffic: requests whose right answers are known, sent until `tests/soak` says otherwise.
//!
//! Each line of standard input is an `Order`. Once it is in force, the tally so far is printed as one line.

mod case;
mod tally;
mod upstream;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{SeedableRng, rngs::SmallRng};
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::case::Case;
use self::tally::{Outage, Tally};
use crate::{Error, load, servers};

/// Longer than every timeout of the soak's policy.
const PATIENCE: Duration = Duration::from_secs(40);

#[derive(clap::Args)]
pub struct Soak {
    /// Where to serve the upstream
    upstream: SocketAddr,
    #[arg(long)]
    seed: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    /// What the next `SendTo` sends.
    Lanes(Vec<Arc<Lane>>),
    /// Moves the traffic to new connections, and waits for every answer on the old ones.
    SendTo(Vec<SocketAddr>),
    /// The neighbours that may be broken from now on.
    Out(BTreeMap<String, Outage>),
}

/// Each kind of request has streams of its own, so a neighbour that hangs does not stop the other kinds.
#[derive(Deserialize)]
struct Lane {
    name: String,
    streams: usize,
    pause_ms: u64,
    cases: Vec<Case>,
}

#[derive(Default)]
struct Streams {
    tasks: JoinSet<()>,
    stop: CancellationToken,
}

impl Soak {
    pub async fn run(self) -> Result<(), Error> {
        let tally = Arc::new(Mutex::new(Tally::default()));
        let (listener, arrivals) = (TcpListener::bind(self.upstream).await?, tally.clone());
        tokio::spawn(servers::serve_h2(listener, move |request, respond| {
            upstream::answer(request, respond, arrivals.clone())
        }));

        let (mut lanes, mut streams) = (Vec::new(), Streams::default());
        let mut seeds = SmallRng::seed_from_u64(self.seed);
        while let Some(line) = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()).await? {
            match serde_json::from_str(&line?)? {
                Order::Lanes(new) => lanes = new,
                Order::SendTo(addresses) => {
                    let new = Streams::start(&addresses, &lanes, &tally, &mut seeds).await?;
                    let old = std::mem::replace(&mut streams, new);
                    old.stop.cancel();
                    old.tasks.join_all().await;
                }
                Order::Out(neighbours) => tally.lock().outages.set(neighbours),
            }
            println!("{}", serde_json::to_string(&*tally.lock())?);
        }
        Ok(())
    }
}

impl Streams {
    async fn start(
        addresses: &[SocketAddr],
        lanes: &[Arc<Lane>],
        tally: &Arc<Mutex<Tally>>,
        seeds: &mut SmallRng,
    ) -> Result<Self, Error> {
        let (mut streams, mut senders) = (Self::default(), Vec::new());
        for address in addresses {
            senders.push(load::connect(*address).await?);
        }
        for lane in lanes {
            for sender in senders.iter().cycle().take(lane.streams) {
                let (dice, stop) = (SmallRng::from_rng(seeds), streams.stop.clone());
                streams.tasks.spawn(stream(lane.clone(), sender.clone(), tally.clone(), dice, stop));
            }
        }
        Ok(streams)
    }
}

async fn stream(
    lane: Arc<Lane>,
    sender: SendRequest<Bytes>,
    tally: Arc<Mutex<Tally>>,
    mut dice: SmallRng,
    stop: CancellationToken,
) {
    while let Some(case) = lane.cases.choose(&mut dice).filter(|_| !stop.is_cancelled()) {
        let began = tally.lock().outages.now();
        let answer = tokio::time::timeout(PATIENCE, case.send(sender.clone())).await;
        let answer = answer.unwrap_or_else(|late| Err(late.into()));
        tally.lock().count(&lane.name, case, &answer, began);
        // A broken connection would fail again at once.
        if answer.is_err() {
            return;
        }
        if lane.pause_ms > 0 {
            tokio::time::sleep(Duration::from_millis(lane.pause_ms)).await;
        }
    }
}
