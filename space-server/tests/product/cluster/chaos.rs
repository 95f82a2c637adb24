//! Faults under load. `SPACE_FAULTS` asks for a longer run, and `SPACE_SEED` for another.

use super::faults::{AILMENTS, CRASHES, Fault, LARGE_BYTES, Weather};
use super::load::Load;
use super::members::Cluster;
use crate::link::Link;
use crate::support::*;

const CALM: Weather = Weather { link: None, sync: Duration::ZERO };
const STORMS: [Weather; 5] = [
    Weather { link: Some(Link::new(50, 1.0, 100.0)), ..CALM },
    Weather { link: Some(Link::new(300, 5.0, 100.0)), ..CALM },
    Weather { link: Some(Link::new(20, 0.0, 20.0)), ..CALM },
    Weather { link: None, sync: Duration::from_millis(500) },
    Weather { link: Some(Link::new(100, 1.0, 100.0)), sync: Duration::from_millis(100) },
];

const PROMISE: Duration = Duration::from_secs(5);
/// What the promise adds for a slow link or disk: an election, a new engine, a greeting and a call.
const ROUND_TRIPS_AND_SYNCS: u32 = 16;

fn faults_asked_for() -> usize {
    std::env::var("SPACE_FAULTS").map_or(0, |count| count.parse().unwrap())
}

/// How long a client may go without an answer.
fn longest_allowed(fault: Fault, Weather { link, sync }: Weather) -> Duration {
    let round_trip = link.map_or(Duration::ZERO, |link| link.round_trip);
    // All calls are in one order, so they wait for a large entry that is before them.
    let transfer = link
        .filter(|_| fault == Fault::LargeEntry)
        .map_or(0.0, |link| 3.0 * 8.0 * LARGE_BYTES as f64 / 1e6 / link.megabits);
    let promised =
        PROMISE + (round_trip + sync) * ROUND_TRIPS_AND_SYNCS + Duration::from_secs_f64(transfer);
    // Unoptimised members, relays and clients hold each other up.
    if cfg!(debug_assertions) { 2 * promised } else { promised }
}

/// A test beside others is starved at times, so it is held to the promise only when it has the machine to itself.
async fn chaos(kinds: &[(Fault, bool)], is_alone: bool) -> Done {
    let mut rng = seeded();
    let size = if rng.u8(..3) == 1 { 5 } else { 3 };
    let mut cluster =
        if is_alone { Cluster::start_preloaded(size).await } else { Cluster::start(size).await };
    let mut load = Load::start(&cluster, &mut rng).await?;
    let (mut faults, mut outages, mut struck) = (Vec::new(), Vec::new(), 0);
    while struck < kinds.len().max(faults_asked_for()) {
        if faults.is_empty() {
            faults.extend(kinds);
            rng.shuffle(&mut faults);
        }
        let ((fault, strikes_leader), leader): ((Fault, bool), _) =
            (faults.remove(0), cluster.leader().await);
        let followers: Vec<_> = cluster.ids().into_iter().filter(|id| *id != leader).collect();
        let victim = if strikes_leader { leader } else { rng.choice(followers).unwrap() };
        let is_stormy =
            is_alone && !fault.is_drawn_out() && fault != Fault::LosePackets && rng.u8(..3) == 0;
        let weather = if is_stormy { rng.choice(STORMS).unwrap() } else { CALM };
        let limit = if is_alone { longest_allowed(fault, weather) } else { 12 * PROMISE };
        print!("{fault:?} of member {victim}, with {leader} leading, in {weather:?}: ");
        let candidacies = cluster.candidacies();
        if is_stormy {
            load.longest_silence(limit, async { weather.set(&cluster) }).await;
        }
        // A follower's fault lasts for long enough to be noticed.
        let lasts = ms(rng.u64(..if strikes_leader { 200 } else { 1500 }));
        let strike = async {
            fault.strike(&mut cluster, victim, &mut rng).await;
            tokio::time::sleep(lasts).await;
        };
        let outage = if fault.is_drawn_out() {
            strike.await;
            load.longest_silence(limit, async {}).await
        } else {
            load.longest_silence(limit, strike).await
        };
        println!("the longest silence was {outage:.2?}");
        if strikes_leader && cluster.leader().await != leader && !is_stormy {
            outages.push(outage);
        }
        fault.undo(&mut cluster, victim);
        // Sometimes the next fault comes while a member is still catching up.
        if rng.bool() {
            cluster.settle().await;
        }
        load.progress().await;
        if is_alone && !fault.is_drawn_out() && (!strikes_leader || fault.is_harmless()) {
            assert_eq!(
                cluster.candidacies(),
                candidacies,
                "there was an election, although the leader was well"
            );
        }
        cluster.recover().await;
        struck += 1;
    }

    let events = load.finish().await?;
    outages.sort_unstable();
    let (median, longest) = (outages[outages.len() / 2], outages[outages.len() - 1]);
    println!(
        "{size} members, {struck} faults, {events} events, {} failovers in calm weather: median {median:.2?}, longest {longest:.2?}",
        outages.len()
    );
    Ok(())
}

fn patience() -> Duration {
    ms(400_000) + ms(30_000) * faults_asked_for() as u32
}

#[test]
fn through_every_kind_of_fault_clients_see_one_space() {
    CLUSTERS.run_for(patience(), chaos(&CRASHES, false));
}

#[test]
#[ignore = "needs a quiet machine"]
fn when_quiet_through_every_fault_and_weather_clients_are_soon_served() {
    let crashes =
        CRASHES.into_iter().filter(|kind| faults_asked_for() > 0 || *kind == (Fault::Kill, true));
    CLUSTERS.run_for(patience(), chaos(&crashes.chain(AILMENTS).collect::<Vec<_>>(), true));
}
