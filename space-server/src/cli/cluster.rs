//! `space cluster`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use space_client::net::{check_address, close, dial_for};
use space_client::random::random;
use space_client::{Error, Space, SpaceId, SpaceUrl};
use space_core::text::printable;
use space_core::wire::{CloseCode, Secret};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::connection::ServerLocation;
use super::output::{Output, joined, note};
use super::serve::write_url;
use super::stop::{Outcome, Stop};
use crate::cluster::{Answer, CHANGE, Command, MEMBERS, Role, Status, ask};
use crate::engine::persistence::{Effect, Stored};
use crate::error::ServerError;
use crate::journal::files::{
    ClusterCopy, Folder, FolderListing, RealFolder, Secrets, mark_moved, read_for_cluster,
};
use crate::journal::next_run;
use crate::journal::raft::{Address, Founding, MemberId, MemberIdentity, Membership};
use crate::net::{ADMIN_ALPN, Certificate};
use crate::runtime::wall_time;

/// How long a member has to answer, and how long an election is waited for.
const PATIENCE: Duration = Duration::from_secs(3);

/// Sets up a cluster, shows how it stands, or changes its members.
#[derive(clap::Subcommand)]
pub enum Action {
    /// Writes DIR/url, and a data folder for each member: DIR/1, DIR/2, …
    ///
    /// Move each folder to its machine, and run `space serve --data FOLDER` there.
    Init {
        dir: PathBuf,
        /// Where clients and the other members reach a member, as HOST:PORT; give three or five
        #[arg(long, value_name = "ADDR", required = true, value_parser = parse_member)]
        member: Vec<Address>,
        /// Carry on the space in this data folder, whose server must be stopped
        #[arg(long, value_name = "DATA")]
        from: Option<PathBuf>,
    },
    /// Shows each member's role, and how many log entries it is behind. It fails if no leader is elected in a few seconds.
    Status,
    /// Adds a member, and writes its data folder. It gets its vote once it runs and has caught up.
    Add {
        /// A new or empty folder
        dir: PathBuf,
        /// Where clients and the other members will reach it, as HOST:PORT
        #[arg(long, value_name = "ADDR", value_parser = parse_member)]
        member: Address,
    },
    /// Removes a member for good, whether or not it is running.
    Remove {
        /// Its number or its address
        member: String,
    },
}

pub fn parse_member(text: &str) -> Result<Address, String> {
    check_address(text).map_err(|error| error.to_string())?;
    if text.parse::<std::net::SocketAddr>().is_ok_and(|address| address.ip().is_unspecified()) {
        return Err("others must be able to reach it; give that address here, and this one to `serve --listen`".to_owned());
    }
    Ok(Address(text.to_owned()))
}

pub async fn run(action: Action, location: &ServerLocation, output: &Output) -> Outcome {
    let cluster =
        || Ok::<_, Stop>(Cluster { url: location.url()?, ca_file: location.ca_file.clone() });
    match action {
        Action::Init { dir, member, from } => init(&dir, member, from.as_deref()),
        Action::Status => {
            let (_, status) = cluster()?.status_after_election().await?;
            show(&status, output)?;
            let why = status.diagnosis.outage.as_deref().map(|why| format!(": {}", printable(why)));
            let refusal = format!(
                "no leader answers; this is how member {} sees it{}",
                status.member,
                why.unwrap_or_default()
            );
            if status.role == Role::Leader { Ok(()) } else { Err(refusal.into()) }
        }
        Action::Add { dir, member } => add(&cluster()?, &dir, member).await,
        Action::Remove { member } => remove(&cluster()?, &member).await,
    }
}

pub fn show(status: &Status, output: &Output) -> Outcome {
    output.list(&status.members, ["MEMBER", "ADDRESS", "ROLE", "LAG"], |member| {
        [
            member.id.to_string(),
            member.address.0.clone(),
            member.role.to_string(),
            member.lag.map(|lag| lag.to_string()).unwrap_or_default(),
        ]
    })?;
    if status.diagnosis.outage.is_none() {
        status
            .diagnosis
            .troubles
            .values()
            .for_each(|trouble| note(format_args!("warning: {}", printable(trouble))));
    }
    Ok(())
}

fn init(dir: &Path, addresses: Vec<Address>, from: Option<&Path>) -> Outcome {
    let texts: Vec<_> = addresses.iter().map(|address| address.0.clone()).collect();
    if texts.iter().collect::<BTreeSet<_>>().len() < texts.len() || texts.len() > MEMBERS {
        return Err(
            format!("give at most {MEMBERS} members, each with an address of its own").into()
        );
    }
    require_empty(dir)?;
    let source = from.map(RealFolder::for_reading).transpose()?;
    let (secrets, mut stored) = match &source {
        Some(source) => {
            ClusterCopy::read(source)?.map(|copy| copy.check_heir(source, &texts)).transpose()?;
            read_for_cluster(source)?
        }
        None => (Secrets::generate()?, Stored::default()),
    };
    if let Some(source) = source.as_ref().filter(|_| stored.placement.layout.is_some()) {
        return Err(ServerError::file(source.path(), "it is one partition of a space; use `space partition init --from`, with the folders of all").into());
    }
    // The run fixes the space's id. One that is there may still say that its clients must be forgotten.
    let run = stored.run.unwrap_or_else(|| next_run(None, false, stored.time_at(wall_time())));
    match (stored.run, &source) {
        // The mark comes first, so that no crash leaves two that can start. A backup has no id to share.
        (Some(_), Some(source)) => mark_moved(source)?,
        _ => stored.apply(Effect::Started(run)),
    }
    let tokens = stored.keyring.as_ref().map_or(secrets.tokens, |keyring| keyring.current.clone());
    let folders = (1_usize..).map(|number| dir.join(number.to_string()));
    found(
        folders,
        &addresses,
        &Secrets::around(secrets.key.clone(), tokens.clone()),
        run.space,
        Founding::State(&stored),
    )?;
    let pin = Certificate::self_signed(&secrets.key)?.pin;
    write_url(&dir.join("url"), &SpaceUrl::from_parts(&tokens.full.0, &texts, Some(pin))?)?;

    warn_of_size(texts.len());
    note(format_args!(
        "The URL is in {}. Start each member on its machine:",
        dir.join("url").display()
    ));
    for (number, address) in (1..).zip(&texts) {
        note(format_args!(
            "  space serve --data {}   # {address}",
            dir.join(format!("{number}")).display()
        ));
    }
    Ok(())
}

pub fn require_empty(dir: &Path) -> Result<(), ServerError> {
    match dir.read_dir().is_ok_and(|mut files| files.next().is_some()) {
        true => Err(ServerError::file(dir, "it is not empty; name a new folder")),
        false => Ok(()),
    }
}

/// Writes the folder of each member of a new cluster.
pub fn found(
    folders: impl Iterator<Item = PathBuf>,
    addresses: &[Address],
    shared: &Secrets,
    space: SpaceId,
    founding: Founding<'_>,
) -> Result<(), ServerError> {
    let members: BTreeMap<_, _> = (1..).map(MemberId).zip(addresses.to_vec()).collect();
    let (membership, secret) = (
        Membership::new(vec![members.keys().copied().collect()], members.clone()),
        Secret(random()),
    );
    for ((id, address), path) in members.into_iter().zip(folders) {
        let identity = MemberIdentity {
            id,
            address,
            space,
            secret: secret.clone(),
            first_members: addresses.to_vec(),
        };
        let own = Secrets::around(shared.key.clone(), shared.tokens.clone());
        identity.set_up(
            &RealFolder::for_writing(&path)?,
            &own,
            Some((founding, membership.clone())),
        )?;
    }
    Ok(())
}

pub fn warn_of_size(members: usize) {
    if members < 3 {
        note("warning: with fewer than three members, the loss of any one stops the space");
    } else if members.is_multiple_of(2) {
        note(format_args!(
            "note: {members} members outlast no more failures than {} do",
            members - 1
        ));
    }
}

fn note_addresses<'a>(addresses: impl Iterator<Item = &'a Address>, is_named_in_urls: bool) {
    let addresses: Vec<_> = addresses.map(|address| &*address.0).collect();
    match is_named_in_urls {
        true => note(format_args!("URLs should now name {}", addresses.join(","))),
        false => note("The space's URL stays as it is, since it names only the home partition."),
    }
    warn_of_size(addresses.len());
}

async fn add(cluster: &Cluster, dir: &Path, address: Address) -> Outcome {
    let folder = RealFolder::for_writing(dir)?;
    FolderListing::of(&folder)?.require_fresh(&folder)?;
    let (leader, status) = cluster.leader().await?;
    let is_named_in_urls = !cluster.is_away_from_home(&status).await;
    let Answer::Added { identity, key, tokens } =
        cluster.ask(leader, Command::Add(address)).await?
    else {
        return Err(unexpected().into());
    };
    let written = identity.set_up(&folder, &Secrets::around(key.0, tokens), None);
    written.map_err(|error| format!("{error}; remove member {}, and add it again", identity.id))?;
    note(format_args!("Added member {}. Start it on its machine:", identity.id));
    note(format_args!("  space serve --data {}   # {}", dir.display(), identity.address.0));
    note_addresses(identity.first_members.iter(), is_named_in_urls);
    Ok(())
}

async fn remove(cluster: &Cluster, name: &str) -> Outcome {
    let (leader, status) = cluster.leader().await?;
    let member = status
        .members
        .iter()
        .find(|member| member.id.to_string() == name || member.address.0 == name);
    let member = member.ok_or_else(|| {
        format!(
            "there is no member {name}; there are {}",
            joined(status.members.iter().map(|member| member.id))
        )
    })?;
    let is_named_in_urls = !cluster.is_away_from_home(&status).await;
    cluster.ask(leader, Command::Remove(member.id)).await?;
    note(format_args!(
        "Removed member {}. Stop its server, and delete its data folder.",
        member.id
    ));
    note_addresses(
        status.members.iter().filter(|other| other.id != member.id).map(|other| &other.address),
        is_named_in_urls,
    );
    Ok(())
}

fn unexpected() -> String {
    Error::protocol("an answer does not fit its request").to_string()
}

#[derive(Clone)]
pub struct Cluster {
    pub url: SpaceUrl,
    pub ca_file: Option<PathBuf>,
}

impl Cluster {
    async fn ask(&self, address: String, command: Command) -> Result<Answer, String> {
        let connection =
            dial_for(ADMIN_ALPN, &self.url, &address, self.ca_file.as_deref(), PATIENCE).await;
        let connection = connection.map_err(|error| match error {
            Error::Protocol { .. } => format!(
                "the server at {address} is no member of a cluster; see `space cluster init --from`"
            ),
            other => other.to_string(),
        })?;
        let patience = if let Command::Status = command { PATIENCE } else { PATIENCE + CHANGE };
        let answer = timeout(patience, ask(&connection, self.url.token(), command)).await;
        close(&connection, CloseCode::Done, "");
        match answer.unwrap_or_else(|late| Err(late.into())) {
            Ok(Answer::Refused(cause)) => Err(cause),
            Ok(answer) => Ok(answer),
            Err(fault) => Err(format!(
                "the member at {address} did not answer ({fault}); see `space cluster status`"
            )),
        }
    }

    /// The leader's, or else that of the member with the highest term, and where that one answered.
    pub async fn best_status(&self) -> Outcome<(String, Status)> {
        let (mut asked, mut answers, mut best, mut faults) =
            (BTreeSet::new(), JoinSet::new(), None::<(String, Status)>, BTreeSet::new());
        let mut addresses: Vec<_> = self.url.address().split(',').map(str::to_owned).collect();
        loop {
            for address in addresses.drain(..).filter(|address| asked.insert(address.clone())) {
                let cluster = self.clone();
                answers.spawn(async move {
                    (address.clone(), cluster.ask(address, Command::Status).await)
                });
            }
            match answers.join_next().await.transpose()? {
                Some((address, Ok(Answer::Status(status)))) if status.role == Role::Leader => {
                    return Ok((address, status));
                }
                Some((address, Ok(Answer::Status(status)))) => {
                    addresses = status.addresses();
                    best = best.into_iter().chain([(address, status)]).max_by_key(|(_, status)| {
                        (
                            status.members.iter().any(|member| member.id == status.member),
                            status.term,
                        )
                    });
                }
                Some((_, other)) => _ = faults.insert(other.err().unwrap_or_else(unexpected)),
                None => return best.ok_or_else(|| Vec::from_iter(faults).join("; ").into()),
            }
        }
    }

    /// Members that have only just started, or lost their leader, get time to choose one.
    async fn status_after_election(&self) -> Outcome<(String, Status)> {
        let patience = Instant::now() + PATIENCE;
        loop {
            // Waiting for a dead member makes the others' answers as old as the round.
            let is_last = Instant::now() >= patience;
            let (address, status) = self.best_status().await?;
            if status.role == Role::Leader || is_last {
                return Ok((address, status));
            }
            sleep(PATIENCE / 20).await;
        }
    }

    /// Whether it is known to be a partition, and not the first.
    async fn is_away_from_home(&self, status: &Status) -> bool {
        let builder =
            self.ca_file.iter().fold(Space::builder(), |builder, path| builder.ca_file(path));
        let map = async { builder.connect(&self.url).await?.__map().await };
        let Ok(Ok(Some(map))) = timeout(PATIENCE, map).await else { return false };
        let own = status.addresses();
        !map.partitions()[0].addresses.iter().any(|address| own.contains(address))
    }

    async fn leader(&self) -> Outcome<(String, Status)> {
        match self.status_after_election().await? {
            found if found.1.role == Role::Leader => Ok(found),
            (_, status) => {
                let why = status
                    .diagnosis
                    .outage
                    .map_or("see `space cluster status`".to_owned(), |why| printable(&why));
                Err(format!("the cluster has no leader; {why}").into())
            }
        }
    }
}
