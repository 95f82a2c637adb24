//! A program that moves tokens between spaces under nested transactions, and notes what it was told.

use fastrand::Rng;

use super::network::{Network, Node, SPACES};
use crate::engine::tests::rig::*;

#[derive(Clone, Copy, Debug)]
enum Step {
    Begin,
    /// Asks a partition whether a take could succeed. If so, the next one goes there.
    Ring,
    Take,
    /// Writes a new token in place of the one that was just taken, if any.
    Put,
    /// Writes an entry that shows whether its transaction's work has survived in that space.
    Mark,
    Commit,
    Abort,
}

/// What the program knows of one transaction.
#[derive(Debug)]
pub struct Record {
    id: TransactionId,
    pub parent: Option<usize>,
    pub marks: Vec<u64>,
    /// The tokens that it has taken, and those that it has written.
    pub took: Vec<u64>,
    pub put: Vec<u64>,
    /// Whether it asked for a commit, once it has asked for either ending.
    pub wanted: Option<bool>,
    /// `None` if it was never told.
    pub committed: Option<bool>,
}

pub struct Application {
    script: std::vec::IntoIter<Step>,
    pub records: Vec<Record>,
    /// Its open transactions, the innermost last.
    stack: Vec<usize>,
    /// Set after a failure. Each open transaction is then aborted.
    pub is_unwinding: bool,
    owes_a_token: bool,
    rang: Option<usize>,
    /// Of its last mark or token.
    last_id: u64,
    call: Option<(Step, usize, usize, CallKey)>,
}

fn script(rng: &mut Rng, depth: usize, steps: &mut Vec<Step>) {
    steps.push(Step::Begin);
    for _ in 0..rng.usize(1..4) {
        match rng.u8(..5) {
            0 | 1 if depth < 3 => script(rng, depth + 1, steps),
            2 => steps.push(Step::Mark),
            _ => steps.extend([Step::Ring, Step::Take, Step::Put, Step::Mark]),
        }
    }
    steps.push(if rng.u8(..6) == 0 { Step::Abort } else { Step::Commit });
}

pub fn mark(id: u64) -> RawEntry {
    RawEntry::builder("Mark").field("id", &id).build().unwrap()
}

impl Application {
    pub fn new(rng: &mut Rng, first_id: u64) -> Self {
        let mut steps = Vec::new();
        script(rng, 1, &mut steps);
        Self {
            script: steps.into_iter(),
            records: vec![],
            stack: vec![],
            is_unwinding: false,
            owes_a_token: false,
            rang: None,
            last_id: first_id,
            call: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.call.is_none()
            && self.stack.is_empty()
            && (self.is_unwinding || self.script.len() == 0)
    }

    fn current(&mut self) -> &mut Record {
        &mut self.records[self.stack[self.stack.len() - 1]]
    }

    /// Handles the reply to its open call if that has come. To be called only after a flush.
    pub fn listen(&mut self, network: &mut Network) {
        let Some((step, number, crashes, key)) = self.call else { return };
        let node = &mut network.nodes[number];
        let reply = if node.crashes == crashes {
            node.rig.replies.remove(&key)
        } else {
            Some(Reply::Failed(Failure::OutcomeUnknown))
        };
        let Some(reply) = reply else { return };
        self.call = None;
        let last_id = self.last_id;
        match (step, reply) {
            (Step::Begin, Reply::Begun(id, _)) => {
                self.records.push(Record {
                    id,
                    parent: self.stack.last().copied(),
                    marks: vec![],
                    took: vec![],
                    put: vec![],
                    wanted: None,
                    committed: None,
                });
                self.stack.push(self.records.len() - 1);
            }
            (Step::Take, Reply::Entry(token)) => {
                self.owes_a_token = true;
                self.current().took.push(id_of(&token));
            }
            (Step::Ring, Reply::Rank(_)) => self.rang = Some(number),
            (Step::Ring | Step::Take, Reply::Nothing) => {}
            (Step::Put, Reply::Written(_)) => self.current().put.push(last_id),
            (Step::Mark, Reply::Written(_)) => self.current().marks.push(last_id),
            (Step::Commit | Step::Abort, reply) => {
                let record = &mut self.records[self.stack.pop().unwrap()];
                record.wanted = Some(matches!(step, Step::Commit));
                // Every failure but these two says that nothing has been committed.
                record.committed = match (step, reply) {
                    (Step::Commit, Reply::Done) => Some(true),
                    (
                        _,
                        Reply::Failed(Failure::Transaction(TransactionError::TimeoutExpired {
                            committed,
                            ..
                        })),
                    ) => Some(committed),
                    (Step::Commit, Reply::Failed(Failure::OutcomeUnknown)) => None,
                    _ => Some(false),
                };
            }
            _ => self.is_unwinding = true,
        }
    }

    /// Makes its next call, on any space.
    pub fn act(&mut self, network: &mut Network) {
        if self.call.is_some() || self.is_done() {
            return;
        }
        let Some(step) = (if self.is_unwinding { Some(Step::Abort) } else { self.script.next() })
        else {
            return;
        };
        let (mut node, current) = (
            network.rng.usize(..SPACES),
            self.stack.last().map(|record| &self.records[*record].id),
        );
        let op = match (step, current) {
            (Step::Commit | Step::Abort, Some(id)) => {
                // Mostly at its manager, and now and then through another space.
                node = if network.rng.u8(..4) == 0 { node } else { id.manager().0 as usize };
                let (transaction, wait) = (id.clone(), network.rng.bool().then(|| ms(20_000)));
                if let Step::Commit = step {
                    Op::Commit { transaction, wait }
                } else {
                    Op::Abort { transaction, wait }
                }
            }
            (Step::Ring, _) if network.map.is_none() => return,
            (Step::Ring | Step::Take, Some(id)) => {
                node = self.rang.take().unwrap_or(node);
                take(jobs()).within(id)
            }
            (Step::Put, _) if !std::mem::take(&mut self.owes_a_token) => return,
            (Step::Put, Some(id)) => {
                self.last_id += 1;
                write(job(self.last_id)).within(id)
            }
            (Step::Mark, Some(id)) => {
                self.last_id += 1;
                write(mark(self.last_id)).within(id)
            }
            (_, parent) => parent.into_iter().fold(begin().lease(ms(120_000)), Op::within),
        };
        node = op.entries().find_map(|entry| network.place_of(entry)).unwrap_or(node);
        let options = [CallOption::Part(SpaceId(node as u64)), CallOption::Bell];
        let options = &options[..match step {
            Step::Ring => 2,
            Step::Take if network.map.is_some() => 1,
            _ => 0,
        }];
        let Node { rig, crashes, .. } = &mut network.nodes[node];
        self.call = Some((step, node, *crashes, rig.start_with(rig.me, op, options)));
    }
}
