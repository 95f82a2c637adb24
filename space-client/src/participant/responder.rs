//! Fetches managers' demands for an application's participant, and asks after quiet transactions.

use std::collections::{HashMap, HashSet};
use std::mem::{Discriminant, discriminant};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use space_core::ids::Level;
use space_core::wire::{Demand, Op, Order, ParticipantName, Reply};
use space_core::{
    AbortCause, Error, SpaceId, TransactionError, TransactionId, TransactionState, Vote,
};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::resource::{ErasedParticipant, ParticipantError};
use super::watchlist::{ASK_AFTER, Stage, Watched, Watchlist};
use crate::call::unexpected;
use crate::session::Session;
use crate::space::Space;

/// After this long without an answer, work that has not been prepared is given up.
const MANAGER_PATIENCE: Duration = Duration::from_secs(10);

const PAUSE: Duration = Duration::from_millis(500);

const ABORT: Order = Order::Abort(AbortCause::ByManager);

pub(super) struct Responder {
    pub name: ParticipantName,
    erased: ErasedParticipant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Not `Space`s, which would keep their connections open for good.
    managers: Vec<Weak<Session>>,
    /// The transactions that the participant has work in.
    watched: Watchlist,
    /// The demands that are being worked on, whose repeats are ignored meanwhile.
    in_hand: HashSet<(Level, Discriminant<Order>)>,
    /// Makes the calls about one top-level transaction and its descendants take turns.
    turns: HashMap<Level, Arc<tokio::sync::Mutex<()>>>,
}

impl Responder {
    pub fn new(name: ParticipantName, erased: ErasedParticipant) -> Self {
        Self { name, erased, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn attend(self: &Arc<Self>, space: &Space) {
        if !space.has_met() {
            let responder = Arc::clone(self);
            space.once_met(move |space| responder.attend(&space));
        }
        space.parts().iter().for_each(|manager| self.attend_one(manager));
    }

    fn attend_one(self: &Arc<Self>, manager: &Space) {
        let session = Arc::downgrade(manager.session());
        manager.attend(&self.name, Arc::as_ptr(self).addr(), || {
            Arc::clone(self).serve(Arc::clone(manager.session()))
        });
        let managers = &mut self.state().managers;
        managers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&session));
        managers.push(session);
    }

    pub fn session(&self, manager: SpaceId) -> Option<Arc<Session>> {
        let state = self.state();
        state.managers.iter().rev().filter_map(Weak::upgrade).find(|session| {
            session.is_open() && session.welcome().is_some_and(|welcome| welcome.space == manager)
        })
    }

    pub fn watch(&self, id: TransactionId) {
        self.state().watched.add(id);
    }

    fn stage(&self, id: &TransactionId) -> Option<Stage> {
        self.state().watched.get(id).map(|watched| watched.stage)
    }

    pub fn has_given_up(&self, id: &TransactionId) -> bool {
        self.stage(id) == Some(Stage::GivenUp)
    }

    pub fn recover(&self, prepared: impl IntoIterator<Item = TransactionId>) {
        let at_once = Watched { ask_at: Some(Instant::now()), ..Watched::new(Stage::Prepared) };
        let prepared: Vec<_> = prepared.into_iter().collect();
        let watched = &mut self.state().watched;
        prepared.into_iter().for_each(|id| watched.insert(id, at_once));
    }

    async fn serve(self: Arc<Self>, session: Arc<Session>) {
        let fetch = async {
            let mut work = JoinSet::new();
            loop {
                match session.call(Op::Attend { participant: self.name.clone() }).await {
                    Ok(Reply::Demands(demands)) => {
                        for demand in demands
                            .into_iter()
                            .filter_map(|demand| DemandInProgress::new(&self, demand))
                        {
                            work.spawn(demand.fulfil(Arc::clone(&session)));
                        }
                    }
                    Err(Error::Closed) => return,
                    _ => sleep(PAUSE).await,
                }
                while work.try_join_next().is_some() {}
            }
        };
        let inquire = async {
            let mut work = JoinSet::new();
            loop {
                let due = self.state().watched.due();
                for id in due {
                    work.spawn(Inquiry(Arc::clone(&self), id).make());
                }
                sleep(PAUSE).await;
                while work.try_join_next().is_some() {}
            }
        };
        tokio::select! {
            () = fetch => {}
            () = inquire => {}
        }
    }

    async fn in_turn<T>(&self, id: &TransactionId, work: impl Future<Output = T>) -> T {
        let turn = Arc::clone(self.state().turns.entry(id.top_level()).or_default());
        let result = {
            let _mine = turn.lock().await;
            work.await
        };
        let mut state = self.state();
        if Arc::strong_count(&turn) == 2 {
            state.turns.remove(&id.top_level());
        }
        drop(turn);
        result
    }

    /// Calls the participant, after ending its work in the transaction's descendants (TX.2.6).
    async fn carry_out(&self, id: &TransactionId, order: Order) -> Result<Vote, ParticipantError> {
        while order != Order::Commit
            && let Some((descendant, is_prepared)) = self.deepest_within(id)
        {
            let is_asked = is_prepared && !matches!(order, Order::Abort(_));
            match if is_asked {
                self.state_of(&descendant).await
            } else {
                Ok(TransactionState::Aborted)
            } {
                Ok(TransactionState::Committed) => self.call(&descendant, Order::Commit).await?,
                Ok(TransactionState::Aborted) => self.call(&descendant, ABORT).await?,
                Err(Error::Transaction(TransactionError::Unknown)) => {
                    return Box::pin(self.carry_out(id, ABORT)).await;
                }
                Ok(_) => return Err("a child's outcome is not known yet".into()),
                Err(error) => return Err(error.into()),
            };
        }
        self.call(id, order).await
    }

    async fn give_up(&self, id: &TransactionId) -> Result<(), ParticipantError> {
        self.carry_out(id, ABORT).await?;
        self.state().watched.insert(id.clone(), Watched::new(Stage::GivenUp));
        Ok(())
    }

    fn deepest_within(&self, id: &TransactionId) -> Option<(TransactionId, bool)> {
        let state = self.state();
        let descendants = state.watched.family(id).filter(|(other, _)| other.is_within(id));
        descendants
            .max_by_key(|(other, _)| other.managers().count())
            .map(|(other, watched)| (other.clone(), watched.stage == Stage::Prepared))
    }

    async fn call(&self, id: &TransactionId, order: Order) -> Result<Vote, ParticipantError> {
        let stage = self.stage(id);
        let vote = match (stage, order) {
            (Some(Stage::GivenUp), _) => Vote::Aborted,
            _ => match (self.erased)(id.clone(), order).await? {
                // It finds nothing to commit because it has crashed since it joined.
                Vote::NotChanged if stage.is_none() => Vote::Unknown,
                vote => vote,
            },
        };
        let watched = &mut self.state().watched;
        if vote == Vote::Prepared {
            watched.insert(id.clone(), Watched::new(Stage::Prepared));
        } else if let (Some(_), Order::Commit, Some(parent)) =
            (watched.remove(id), order, id.parent())
        {
            watched.add(parent);
        }
        Ok(vote)
    }

    async fn state_of(&self, id: &TransactionId) -> Result<TransactionState, Error> {
        match self
            .session(id.manager())
            .ok_or(Error::Closed)?
            .call(Op::State { transaction: id.clone() })
            .await?
        {
            Reply::State(state) => Ok(state),
            other => Err(unexpected(other)),
        }
    }
}

/// A demand in hand. Dropping it, as a panic of the participant does, lets the next repeat in.
struct DemandInProgress(Arc<Responder>, Demand);

impl DemandInProgress {
    fn key(demand: &Demand) -> (Level, Discriminant<Order>) {
        (demand.transaction.level(), discriminant(&demand.order))
    }

    fn new(responder: &Arc<Responder>, demand: Demand) -> Option<Self> {
        let is_new = responder.state().in_hand.insert(Self::key(&demand));
        is_new.then(|| Self(Arc::clone(responder), demand))
    }

    async fn fulfil(self, session: Arc<Session>) {
        let (responder, Demand { transaction: id, order, .. }) = (&self.0, &self.1);
        match responder.in_turn(id, responder.carry_out(id, *order)).await {
            // If the answer is lost, the demand comes again.
            Ok(vote) => drop(
                session
                    .call(Op::Answer {
                        participant: responder.name.clone(),
                        demand: self.1.clone(),
                        vote,
                    })
                    .await,
            ),
            Err(error) => {
                tracing::warn!(participant = %responder.name, transaction = %id, ?order, %error, "a participant will be asked again")
            }
        }
    }
}

impl Drop for DemandInProgress {
    fn drop(&mut self) {
        self.0.state().in_hand.remove(&Self::key(&self.1));
    }
}

/// A question to a transaction's manager. Dropping it schedules the next.
struct Inquiry(Arc<Responder>, TransactionId);

impl Inquiry {
    async fn make(self) {
        let Self(responder, id) = &self;
        let state = timeout(ASK_AFTER, responder.state_of(id)).await.unwrap_or(Err(Error::Closed));
        let act = async {
            let Watched { stage, manager_heard, .. } = *responder.state().watched.get(id)?;
            let is_prepared = stage == Stage::Prepared;
            match state {
                Ok(TransactionState::Committed) if is_prepared => {
                    responder.carry_out(id, Order::Commit).await.err()
                }
                Ok(TransactionState::Committed | TransactionState::Aborted) => {
                    responder.carry_out(id, ABORT).await.err()
                }
                // A prepared child may have committed, so its parent can only be given up whole.
                Err(Error::Transaction(TransactionError::Unknown)) => {
                    match id.parent().filter(|_| is_prepared) {
                        Some(parent) => responder.give_up(&parent).await.err(),
                        None => responder.carry_out(id, ABORT).await.err(),
                    }
                }
                Ok(_) => {
                    responder.state().watched.get_mut(id)?.manager_heard = Instant::now();
                    None
                }
                Err(_) if manager_heard.elapsed() < MANAGER_PATIENCE => None,
                Err(_) => match stage {
                    Stage::Joined => responder.give_up(id).await.err(),
                    Stage::Prepared => responder.give_up(&id.parent()?).await.err(),
                    Stage::GivenUp => None,
                },
            }
        };
        if let Some(error) = responder.in_turn(id, act).await {
            tracing::warn!(participant = %responder.name, transaction = %id, %error, "a participant will be told again");
        }
    }
}

impl Drop for Inquiry {
    fn drop(&mut self) {
        if let Some(watched) = self.0.state().watched.get_mut(&self.1) {
            watched.ask_at = Some(Instant::now() + ASK_AFTER);
        }
    }
}
