//! Makes one run: connects the clients, spreads them over threads, and adds up what the threads measured.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::client::{Client, Plan, RunLength};
use super::connect;
use super::stats::Stats;
use super::worker::{Connection, RunState, TICK, Worker};
use super::workload::Source;
use crate::sys;

#[derive(Debug, Default, PartialEq)]
pub enum RunStatus {
    #[default]
    Complete,
    Interrupted,
    Failed(String),
}

#[derive(Default)]
pub struct Measurement {
    pub stats: Stats,
    pub elapsed: Duration,
    /// The load generator's CPU time, summed over its threads.
    pub cpu: Duration,
    pub busiest_cpu: Duration,
    pub status: RunStatus,
}

impl Measurement {
    fn add(&mut self, other: Self) {
        self.stats.add(other.stats);
        self.elapsed = self.elapsed.max(other.elapsed);
        self.cpu += other.cpu;
        self.busiest_cpu = self.busiest_cpu.max(other.busiest_cpu);
        if self.status == RunStatus::Complete {
            self.status = other.status;
        }
    }
}

pub struct Driver<'a> {
    pub threads: usize,
    pub timeout: Duration,
    pub interrupted: &'a AtomicBool,
}

impl Driver<'_> {
    /// Runs one client for each source. `progress` is called regularly with the fraction done, if that is known.
    pub fn run<S: Source>(&self, plan: &Plan, sources: &mut [S], progress: impl Fn(f64)) -> Measurement {
        let workers = match self.connect(plan, sources) {
            Ok(workers) => workers,
            Err(status) => return Measurement { status, ..Measurement::default() },
        };
        let (stop, replies) = (AtomicBool::new(false), AtomicU64::new(0));
        let shared = &RunState { start: Instant::now(), timeout: self.timeout, stop, replies };
        let mut total = Measurement::default();
        thread::scope(|scope| {
            let (sender, parts) = mpsc::channel();
            for (worker, sender) in workers.into_iter().zip(std::iter::repeat(sender)) {
                scope.spawn(move || sender.send(measure(worker, shared)).is_ok());
            }
            loop {
                match parts.recv_timeout(TICK) {
                    Ok(part) => total.add(part),
                    Err(RecvTimeoutError::Timeout) => fraction_done(plan, shared).into_iter().for_each(&progress),
                    Err(RecvTimeoutError::Disconnected) => break,
                }
                if self.interrupted.load(Relaxed) {
                    total.status = RunStatus::Interrupted;
                }
                shared.stop.store(total.status != RunStatus::Complete, Relaxed);
            }
        });
        // At a fixed rate the last reply may come before the time is up.
        if let (RunLength::Time(length), RunStatus::Complete) = (plan.length, &total.status) {
            total.elapsed = total.elapsed.max(length);
        }
        total
    }

    fn connect<'a, S: Source>(&self, plan: &'a Plan, sources: &'a mut [S]) -> Result<Vec<Worker<'a, S>>, RunStatus> {
        let failed = |error| RunStatus::Failed(format!("cannot set up the connections: {error}"));
        let threads = self.threads.min(sources.len());
        let mut groups: Vec<_> = (0..threads).map(|_| Vec::new()).collect();
        for (index, source) in sources.iter_mut().enumerate() {
            if self.interrupted.load(Relaxed) {
                return Err(RunStatus::Interrupted);
            }
            let stream = connect::open(&plan.target, plan.dataset, self.timeout).map_err(RunStatus::Failed)?;
            groups[index % threads].push(Connection::new(stream, Client::new(plan, source, index)).map_err(failed)?);
        }
        groups.into_iter().map(|connections| Worker::new(connections).map_err(failed)).collect()
    }
}

fn measure<S: Source>(mut worker: Worker<S>, shared: &RunState) -> Measurement {
    sys::scheduling::wake_punctually();
    let status = worker.run(shared).map_or_else(RunStatus::Failed, |()| RunStatus::Complete);
    let cpu = clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default();
    Measurement { elapsed: shared.start.elapsed(), stats: worker.stats, cpu, busiest_cpu: cpu, status }
}

fn fraction_done(plan: &Plan, shared: &RunState) -> Option<f64> {
    match plan.length {
        RunLength::Time(length) => Some(shared.start.elapsed().div_duration_f64(length)),
        RunLength::Requests(each) => Some(shared.replies.load(Relaxed) as f64 / each as f64 / plan.clients as f64),
        RunLength::WholeTrace => None,
    }
}
