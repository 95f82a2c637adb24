//! Several real engines, joined by a network that loses, repeats and reorders.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use space_core::routing::{Partition, PartitionMap, Rule};
use space_core::wire::{Features, Introduction};

use crate::engine::clients::Layout;
use crate::engine::persistence::Effect;
use crate::engine::tests::rig::*;
use crate::engine::transactions::{Query, QueryPurpose};
use crate::journal::next_run;

pub const SPACES: usize = 3;

pub struct Node {
    pub rig: Rig,
    stored: Stored,
    /// Effects that no output has had to wait for. A crash loses them.
    unsynced: Vec<Effect>,
    pub crashes: usize,
    /// Its open `Attend` call for each other space.
    attends: BTreeMap<usize, CallKey>,
    /// Other spaces' queries that it has not answered yet.
    open: Vec<(CallKey, Asker)>,
}

#[derive(Clone, Copy)]
struct Asker {
    node: usize,
    crashes: usize,
    purpose: QueryPurpose,
}

#[derive(Clone)]
enum Packet {
    Query(usize, Op, Option<Asker>),
    Result(Asker, Result<Reply, Failure>),
    Demand(usize, Demand),
}

pub struct Network {
    pub nodes: Vec<Node>,
    packets: Vec<Packet>,
    /// Set if they are the partitions of one space.
    pub map: Option<Arc<PartitionMap>>,
    pub rng: Rng,
    /// The share of packets that are lost, and of those that are repeated.
    pub fault_rate: f64,
}

/// As between real servers, a call that was passed on and got no answer may have taken effect.
fn lost(asker: Asker) -> Packet {
    let failure = match asker.purpose {
        QueryPurpose::Forward(_) => Failure::OutcomeUnknown,
        _ => Failure::Unreachable("lost".to_owned()),
    };
    Packet::Result(asker, Err(failure))
}

impl Node {
    fn introduce(&mut self) {
        let introduction = Introduction { knows: Features::KNOWN, ..Introduction::default() };
        self.rig.engine.introduce(self.rig.me, introduction);
    }
}

impl Network {
    pub fn new(rng: Rng, limits: &Limits) -> Self {
        let node = |number| {
            let engine = Engine::recover(
                Stored::default(),
                Run { space: SpaceId(number as u64), ..RUN },
                limits.clone(),
                START,
            );
            Node {
                rig: Rig::around(engine, START),
                stored: Stored::default(),
                unsynced: vec![],
                crashes: 0,
                attends: BTreeMap::new(),
                open: vec![],
            }
        };
        Self {
            nodes: (0..SPACES).map(node).collect(),
            packets: Vec::new(),
            map: None,
            rng,
            fault_rate: 0.0,
        }
    }

    /// Makes them partitions, with entries spread by `id`. Only home knows that of marks, so the others must ask.
    pub fn partition(&mut self) {
        let partition = |number| Partition { space: SpaceId(number as u64), addresses: Vec::new() };
        let map = Arc::new(PartitionMap::even(1, (0..SPACES).map(partition).collect()).unwrap());
        for (node, own) in self.nodes.iter_mut().zip(map.indexes()) {
            node.rig.engine.set_layout(Layout {
                map: Arc::clone(&map),
                own,
                token: Secret("peer".into()),
            });
            node.introduce();
        }
        self.map = Some(map);
        for type_name in ["Job", "Mark"] {
            self.nodes[0].rig.ok(Op::Rule {
                type_name: type_name.into(),
                declared: Some(Rule::By("id".into())),
            });
            self.flush();
            self.packets.retain(|_| type_name == "Job");
            while self.deliver() {
                self.flush();
            }
        }
    }

    /// Where the entry must go, unless any space will do.
    pub fn place_of(&self, entry: &RawEntry) -> Option<usize> {
        Some(self.map.as_ref()?.place_of(entry, &Rule::By("id".into())).0.into())
    }

    /// Lets each be used alone, once it has been restarted.
    pub fn dissolve(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.stored.placement.layout = None);
    }

    /// Syncs what each engine's output depends on, and sends that output.
    pub fn flush(&mut self) {
        for (number, node) in self.nodes.iter_mut().enumerate() {
            for other in (0..SPACES).filter(|other| *other != number) {
                let attend =
                    Op::Attend { participant: ParticipantName::Space(SpaceId(other as u64)) };
                let key = *node.attends.entry(other).or_insert_with(|| node.rig.start(attend));
                if let Some(Reply::Demands(demands)) = node.rig.replies.remove(&key) {
                    node.attends.remove(&other);
                    self.packets
                        .extend(demands.into_iter().map(|demand| Packet::Demand(other, demand)));
                }
            }
            for (key, asker) in std::mem::take(&mut node.open) {
                match node.rig.replies.remove(&key) {
                    Some(Reply::Failed(failure)) => {
                        self.packets.push(Packet::Result(asker, Err(failure)))
                    }
                    Some(reply) => self.packets.push(Packet::Result(asker, Ok(reply))),
                    None => node.open.push((key, asker)),
                }
            }
            for Query { manager, op, purpose, .. } in node.rig.engine.poll_queries() {
                self.packets.push(Packet::Query(
                    manager.0 as usize,
                    op,
                    Some(Asker { node: number, crashes: node.crashes, purpose }),
                ));
            }
            if let Some(batch) = node.rig.engine.poll_effects() {
                node.unsynced.extend(batch.effects);
                if batch.urgency > Urgency::Lazy {
                    node.unsynced.drain(..).for_each(|effect| node.stored.apply(effect));
                }
            }
        }
    }

    /// Lets any one packet arrive, or get lost. False if there is none.
    pub fn deliver(&mut self) -> bool {
        if self.packets.is_empty() {
            return false;
        }
        let packet = self.packets.swap_remove(self.rng.usize(..self.packets.len()));
        let (is_lost, is_repeated) =
            (self.rng.f64() < self.fault_rate, self.rng.f64() < self.fault_rate);
        match packet {
            Packet::Query(to, op, asker) => {
                if is_repeated {
                    // A repeat that comes first leaves the asker only what the manager still remembers.
                    self.packets.push(Packet::Query(to, op.clone(), None));
                }
                if is_lost {
                    self.packets.extend(asker.map(lost));
                } else {
                    let key = self.nodes[to].rig.start(op);
                    self.nodes[to].open.extend(asker.map(|asker| (key, asker)));
                }
            }
            Packet::Result(asker, _) if is_lost => self.packets.push(lost(asker)),
            Packet::Result(Asker { node, crashes, purpose }, result)
                if self.nodes[node].crashes == crashes =>
            {
                let rig = &mut self.nodes[node].rig;
                rig.engine.handle_query_result(rig.now, purpose, result);
                rig.tick();
            }
            Packet::Demand(to, demand) if !is_lost => {
                if is_repeated {
                    self.packets.push(Packet::Demand(to, demand.clone()));
                }
                let rig = &mut self.nodes[to].rig;
                rig.engine.handle_demand(rig.now, demand);
                rig.tick();
            }
            Packet::Result(..) | Packet::Demand(..) => {}
        }
        true
    }

    pub fn pass(&mut self, span: Span) {
        self.nodes.iter_mut().for_each(|node| node.rig.pass(span));
    }

    /// What the engine has done since the last flush is lost with it, unheard.
    pub fn crash(&mut self, number: usize) {
        let node = &mut self.nodes[number];
        let (now, run) = (node.rig.now, next_run(node.stored.run, false, node.rig.now));
        node.rig.restart(
            Engine::recover(node.stored.clone(), run, node.rig.engine.limits().clone(), now),
            now,
        );
        if self.map.is_some() {
            node.introduce();
        }
        self.packets.extend(node.open.drain(..).map(|(_, asker)| lost(asker)));
        (node.unsynced, node.attends) = Default::default();
        node.crashes += 1;
    }

    pub fn is_at_rest(&mut self) -> bool {
        let is_idle = |node: &mut Node| {
            node.rig.engine.stats().transactions == 0 && !node.rig.engine.has_demands()
        };
        self.packets.is_empty() && self.nodes.iter_mut().all(is_idle)
    }
}
