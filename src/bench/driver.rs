//! Makes one run: connects the clients, deals them to threads, and gathers what those measured.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::client::{Client, Length, Plan};
use super::connect;
use super::tally::Tally;
use super::target::Target;
use super::worker::{Connection, Shared, TICK, Worker};
use super::workload::Source;
use crate::sys;

#[derive(Debug, Default, PartialEq)]
pub enum Ending {
    #[default]
    Complete,
    Interrupted,
    Failed(String),
}

#[derive(Default)]
pub struct Measurement {
    pub tally: Tally,
    pub elapsed: Duration,
    /// The generator's processor time, in all its threads and in the busiest.
    pub cpu: Duration,
    pub busiest_cpu: Duration,
    pub ending: Ending,
}

impl Measurement {
    fn add(&mut self, other: Self) {
        self.tally.add(other.tally);
        self.elapsed = self.elapsed.max(other.elapsed);
        self.cpu += other.cpu;
        self.busiest_cpu = self.busiest_cpu.max(other.busiest_cpu);
        if self.ending == Ending::Complete {
            self.ending = other.ending;
        }
    }
}

pub struct Driver<'a> {
    pub threads: usize,
    pub timeout: Duration,
    pub interrupted: &'a AtomicBool,
}

impl Driver<'_> {
    /// Runs one client for each source. `progress` hears now and then what share of the run is done, if the plan says.
    pub fn run<S: Source>(
        &self,
        target: &Target,
        plan: &Plan,
        sources: &mut [S],
        progress: impl Fn(f64),
    ) -> Measurement {
        let workers = match self.connect(target, plan, sources) {
            Ok(workers) => workers,
            Err(ending) => return Measurement { ending, ..Measurement::default() },
        };
        let (stop, replies) = (AtomicBool::new(false), AtomicU64::new(0));
        let shared = &Shared { start: Instant::now(), timeout: self.timeout, stop, replies };
        let mut total = Measurement::default();
        thread::scope(|scope| {
            let (sender, parts) = mpsc::channel();
            for (worker, sender) in workers.into_iter().zip(std::iter::repeat(sender)) {
                scope.spawn(move || sender.send(measure(worker, shared)).is_ok());
            }
            loop {
                match parts.recv_timeout(TICK) {
                    Ok(part) => total.add(part),
                    Err(RecvTimeoutError::Timeout) => share_done(plan, shared).into_iter().for_each(&progress),
                    Err(RecvTimeoutError::Disconnected) => break,
                }
                if self.interrupted.load(Relaxed) {
                    total.ending = Ending::Interrupted;
                }
                shared.stop.store(total.ending != Ending::Complete, Relaxed);
            }
        });
        // At a fixed rate the last reply may come before the time is up.
        if let (Length::Time(length), Ending::Complete) = (plan.length, &total.ending) {
            total.elapsed = total.elapsed.max(length);
        }
        total
    }

    fn connect<'a, S: Source>(
        &self,
        target: &Target,
        plan: &'a Plan,
        sources: &'a mut [S],
    ) -> Result<Vec<Worker<'a, S>>, Ending> {
        let failed = |error| Ending::Failed(format!("cannot set up the connections: {error}"));
        let threads = self.threads.min(sources.len());
        let mut hands: Vec<_> = (0..threads).map(|_| Vec::new()).collect();
        for (index, source) in sources.iter_mut().enumerate() {
            if self.interrupted.load(Relaxed) {
                return Err(Ending::Interrupted);
            }
            let stream = connect::open(target, plan.dataset, self.timeout).map_err(Ending::Failed)?;
            hands[index % threads].push(Connection::new(stream, Client::new(plan, source, index)).map_err(failed)?);
        }
        hands.into_iter().map(|connections| Worker::new(connections).map_err(failed)).collect()
    }
}

fn measure<S: Source>(mut worker: Worker<S>, shared: &Shared) -> Measurement {
    sys::scheduling::wake_punctually();
    let ending = worker.run(shared).map_or_else(Ending::Failed, |()| Ending::Complete);
    let cpu = clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default();
    Measurement { elapsed: shared.start.elapsed(), tally: worker.tally, cpu, busiest_cpu: cpu, ending }
}

fn share_done(plan: &Plan, shared: &Shared) -> Option<f64> {
    match plan.length {
        Length::Time(length) => Some(shared.start.elapsed().div_duration_f64(length)),
        Length::Requests(each) => Some(shared.replies.load(Relaxed) as f64 / each as f64 / plan.clients as f64),
        Length::Whole => None,
    }
}
