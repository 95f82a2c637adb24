//! Runs work in alternating rounds, and sums them up.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::task::JoinSet;

const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(700);
const WARM_UP: Duration = Duration::from_millis(300);

type Unit = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What each of several tasks does again and again.
pub struct Work {
    tasks: usize,
    /// Is given the task's number, and a number that no other unit of this round has.
    unit: Arc<dyn Fn(usize, u64) -> Unit + Send + Sync>,
}

impl Work {
    pub fn new<F: Future<Output = ()> + Send + 'static>(
        tasks: usize,
        unit: impl Fn(usize, u64) -> F + Send + Sync + 'static,
    ) -> Self {
        Self { tasks, unit: Arc::new(move |task, number| Box::pin(unit(task, number))) }
    }

    /// Gives the units done in a second, and adds their latencies in nanoseconds.
    async fn round(&self, length: Duration, latencies: &mut Histogram<u64>) -> f64 {
        let (start, tasks) = (Instant::now(), self.tasks);
        let each = (0..tasks).map(|task| {
            let unit = Arc::clone(&self.unit);
            async move {
                let (mut nanos, mut last) = (Vec::new(), Instant::now());
                while last < start + length {
                    unit(task, (task + nanos.len() * tasks) as u64).await;
                    let before = std::mem::replace(&mut last, Instant::now());
                    nanos.push((last - before).as_nanos() as u64);
                }
                nanos
            }
        });
        let all = each.collect::<JoinSet<_>>().join_all().await;
        let (elapsed, all) = (start.elapsed(), all.concat());
        all.iter().for_each(|nanos| latencies.record(*nanos).unwrap());
        all.len() as f64 / elapsed.as_secs_f64()
    }
}

pub struct Figures {
    rates: Vec<f64>,
    latencies: Histogram<u64>,
    /// How many were done, in the warm-up too.
    pub units: u64,
}

impl Figures {
    pub fn rate(&self) -> f64 {
        sorted(self.rates.clone())[ROUNDS / 2]
    }

    pub fn forget_latencies(&mut self) {
        self.latencies.reset();
    }

    /// The median of the rounds' ratios, with the least and the greatest.
    pub fn ratio_to(&self, other: &Self) -> String {
        let ratios = sorted(
            self.rates.iter().zip(&other.rates).map(|(ours, theirs)| ours / theirs).collect(),
        );
        format!("{:.2} ({:.2}–{:.2})", ratios[ROUNDS / 2], ratios[0], ratios[ROUNDS - 1])
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.latencies.is_empty() {
            return write!(f, "{:.0} |", self.rate());
        }
        let micros = |quantile| self.latencies.value_at_quantile(quantile) / 1000;
        write!(f, "{:.0} | {} / {}", self.rate(), micros(0.5), micros(0.99))
    }
}

pub fn sorted(mut numbers: Vec<f64>) -> Vec<f64> {
    numbers.sort_by(f64::total_cmp);
    numbers
}

/// Gives each side a round in turn, so that a change in the machine's speed hits them alike.
pub async fn alternate(sides: &[Work]) -> Vec<Figures> {
    let mut figures = Vec::new();
    for side in sides {
        let mut latencies = Histogram::new(3).unwrap();
        side.round(WARM_UP, &mut latencies).await;
        let units = latencies.len();
        latencies.reset();
        figures.push(Figures { rates: Vec::new(), latencies, units });
    }
    for _ in 0..ROUNDS {
        for (side, figures) in sides.iter().zip(&mut figures) {
            figures.rates.push(side.round(ROUND, &mut figures.latencies).await);
        }
    }
    figures.iter_mut().for_each(|figures| figures.units += figures.latencies.len());
    figures
}
