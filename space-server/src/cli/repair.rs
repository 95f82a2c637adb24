//! `space check` and `space salvage`.

use std::path::PathBuf;

use super::output::{note, say};
use super::stop::Outcome;
use crate::error::ServerError;
use crate::journal::{Findings, check_folder, salvage_folder};
use crate::runtime::wall_time;

/// Reads all of a data folder and reports any damage, without changing it.
#[derive(clap::Args)]
pub struct Check {
    /// The data folder, which no server may be using
    #[arg(value_name = "DIR")]
    data: PathBuf,
}

/// Writes the entries that can be read from a damaged data folder to a new one.
///
/// The original is not changed. What the damaged records held is skipped, so entries can be
/// missing, and taken ones can be back.
#[derive(clap::Args)]
pub struct Salvage {
    /// The damaged data folder
    #[arg(value_name = "DIR")]
    data: PathBuf,

    /// A new or empty folder
    #[arg(value_name = "NEW_DIR")]
    new: PathBuf,
}

pub fn check(options: &Check) -> Outcome {
    let findings = check_folder(&options.data, wall_time())?;
    if !findings.damage.is_empty() {
        // A closed pipe must not turn damage into success.
        let _ = list_damage(&findings);
        let advice = match &findings.damage[0] {
            damage if damage.is_in_member => format!("it is damaged; {}", damage.advice()),
            _ => format!(
                "it is damaged; `space salvage` makes a new folder from a copy, or from the {} readable entries",
                findings.entries
            ),
        };
        return Err(ServerError::file(&options.data, advice).into());
    }
    if findings.has_torn_tail {
        say("a crash left the last write unfinished; the next start cuts it off")?;
    }
    say(format_args!("no damage; entries: {}", findings.entries))
}

pub fn salvage(options: &Salvage) -> Outcome {
    let findings = salvage_folder(&options.data, &options.new, wall_time())?;
    list_damage(&findings)?;
    if !findings.damage.is_empty() {
        say(
            "what was damaged has been skipped: entries may be missing, and taken ones may be back",
        )?;
        warn_of_losses(&findings);
    }
    if !findings.has_identity {
        say("the key and the tokens were lost, so the new space has a new URL")?;
    }
    if findings.is_of_cluster {
        note(
            "note: this is a space of its own, for when a majority of the cluster is lost for good. It cannot take a member's place: for that, use `space cluster remove` and `space cluster add`",
        );
    }
    say(format_args!("entries saved to {}: {}", options.new.display(), findings.entries))
}

fn warn_of_losses(findings: &Findings) {
    let Findings { damaged_writes, undecided_writes, .. } = findings;
    note(match damaged_writes {
        0 => "warning: no write of an entry can be made out in what was damaged, but some may have been there".to_owned(),
        count => format!("warning: what was damaged held the writes of at least {count} entries; those that had not been taken since are lost"),
    });
    if *undecided_writes > 0 {
        note(format_args!(
            "warning: {undecided_writes} entries were left out, since no outcome is stored for the large transactions that wrote them; if it was in what was damaged, they are lost"
        ));
    }
    if findings.has_identity {
        note(
            "warning: a token that was rotated or revoked in what was damaged works again; check `space token list`, and run `space token rotate`, also with --read-only",
        );
    }
}

fn list_damage(findings: &Findings) -> Outcome {
    findings.damage.iter().try_for_each(say)
}
