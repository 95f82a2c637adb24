//! `space lease`.

use std::time::Duration;

use space_client::{Lease, LeaseId};

use super::connection::Connection;
use super::output::{Output, note, say, span, table};
use super::stop::Outcome;

/// Renews or cancels a lease by the id that `write --show-lease` or a program has given.
#[derive(clap::Subcommand)]
pub enum Action {
    /// Makes the lease end this long from now.
    Renew {
        id: LeaseId,
        #[arg(value_parser = humantime::parse_duration)]
        duration: Duration,
    },
    /// Ends the lease now, which removes its entry.
    Cancel { id: LeaseId },
}

pub async fn run(action: Action, connection: &Connection, output: &Output) -> Outcome {
    match action {
        Action::Cancel { id } => Ok(connection.space.lease(id).cancel().await?),
        Action::Renew { id, duration } => {
            let mut lease = connection.space.lease(id);
            lease.renew(duration).await?;
            note_if_cut(&lease, duration);
            show_lease(&lease, output)
        }
    }
}

pub fn note_if_cut(lease: &Lease, asked: Duration) {
    if lease.granted() < asked {
        note(format_args!(
            "note: the server's `lease` limit ends it in {}",
            humantime::format_duration(lease.granted())
        ));
    }
}

pub fn show_lease(lease: &Lease, output: &Output) -> Outcome {
    let seconds = Some(lease.granted())
        .filter(|length| *length < Duration::MAX)
        .map(|length| length.as_secs_f64());
    if !output.is_table {
        return say(
            serde_json::json!({ "lease": lease.id(), "fence": lease.fence(), "seconds": seconds }),
        );
    }
    let row = [
        lease.id().to_string(),
        lease.fence().to_string(),
        seconds.map_or("for ever".to_owned(), span),
    ];
    table(&["LEASE", "FENCE", "LASTS"], std::iter::once(row))
}
