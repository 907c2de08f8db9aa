//! Which request comes next: the mix of operations and the choice of keys.

use std::fmt;

use fastrand::Rng;

use super::dataset::KeyId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Get,
    Put,
    Del,
}

impl Operation {
    pub const ALL: [Self; 3] = [Self::Get, Self::Put, Self::Del];

    pub fn name(self) -> &'static str {
        ["GET", "PUT", "DEL"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub operation: Operation,
    pub key: KeyId,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplyKind {
    Success,
    Miss,
    Error,
}

/// The sequence of requests that one client sends.
pub trait Source: Send {
    /// `None` means that the client must wait for its outstanding replies or, if there are none, that it has finished.
    fn next(&mut self) -> Option<Request>;

    fn answered(&mut self, _request: Request, _outcome: ReplyKind) {}
}

/// How many of each operation there are in one round. At least one count is above zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mix([u32; 3]);

impl Mix {
    pub const ONLY_PUTS: Self = Self([0, 1, 0]);

    pub fn new(counts: [u32; 3]) -> Option<Self> {
        (counts != [0; 3]).then_some(Self(counts))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let mut counts = [0; 3];
        for share in text.to_uppercase().replace("SET", "PUT").split(',') {
            let parsed = share.split_once('=').and_then(|(name, count)| {
                let operation = Operation::ALL.into_iter().find(|operation| operation.name() == name.trim())?;
                Some((operation, count.trim().trim_end_matches('%').parse().ok()?))
            });
            let (operation, count) = parsed.ok_or("write whole shares of get, put and del, like get=80,put=20")?;
            if std::mem::replace(&mut counts[operation as usize], count) > 0 {
                return Err(format!("{} is given twice", operation.name()));
            }
        }
        Self::new(counts).ok_or_else(|| "at least one share must be above 0".to_owned())
    }

    pub fn total(self) -> u64 {
        self.0.into_iter().map(u64::from).sum()
    }

    pub fn has(self, operation: Operation) -> bool {
        self.0[operation as usize] > 0
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [get, put, del] = self.0;
        write!(out, "get={get},put={put},del={del}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyOrder {
    Uniform,
    /// Key `k` is chosen with a probability proportional to `1 / (k + 1)^exponent`.
    Zipf(f64),
    /// The clients divide the keys between them and take them in order.
    Sequential,
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub mix: Mix,
    pub keys: u64,
    pub order: KeyOrder,
    pub seed: u64,
}

impl Workload {
    pub fn sources(self, clients: usize) -> Vec<Generator> {
        let mut seeds = Rng::with_seed(self.seed);
        let stride = clients as u64;
        let generator = |first| Generator { workload: self, random: seeds.fork(), left: [0; 3], cursor: first, stride };
        (0..stride).map(generator).collect()
    }
}

pub struct Generator {
    workload: Workload,
    random: Rng,
    /// What remains of this round of the mix.
    left: [u64; 3],
    cursor: u64,
    stride: u64,
}

impl Generator {
    /// Draws from the mix without replacement, so that every round has exactly the mix's counts.
    fn operation(&mut self) -> Operation {
        if self.left == [0; 3] {
            self.left = self.workload.mix.0.map(u64::from);
        }
        let [gets, puts, dels] = self.left;
        let draw = self.random.u64(..gets + puts + dels);
        let index = usize::from(draw >= gets) + usize::from(draw >= gets + puts);
        self.left[index] -= 1;
        Operation::ALL[index]
    }

    fn key(&mut self) -> KeyId {
        let keys = self.workload.keys;
        KeyId(match self.workload.order {
            KeyOrder::Uniform => self.random.u64(..keys),
            KeyOrder::Zipf(exponent) => zipf(&mut self.random, keys, exponent),
            KeyOrder::Sequential => {
                let key = self.cursor % keys;
                self.cursor = key + self.stride;
                key
            }
        })
    }
}

impl Source for Generator {
    fn next(&mut self) -> Option<Request> {
        Some(Request { operation: self.operation(), key: self.key() })
    }
}

/// Draws a key by rejection sampling under `min(1, x^-exponent)`, which needs no table however many keys there are.
fn zipf(random: &mut Rng, keys: u64, exponent: f64) -> u64 {
    let power = 1.0 - exponent;
    let logarithmic = power.abs() < 1e-9;
    let tail_area = if logarithmic { (keys as f64).ln() } else { ((keys as f64).powf(power) - 1.0) / power };
    loop {
        let area = random.f64() * (1.0 + tail_area) - 1.0;
        if area < 0.0 {
            return 0;
        }
        let x = if logarithmic { area.exp() } else { (1.0 + area * power).powf(power.recip()) };
        if random.f64() < (x / (x.floor() + 1.0)).powf(exponent) {
            return (x as u64).min(keys - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requests(mix: &str, order: KeyOrder, seed: u64, clients: usize, each: usize) -> Vec<Request> {
        let sources = Workload { mix: Mix::parse(mix).unwrap(), keys: 10, order, seed }.sources(clients);
        sources.into_iter().flat_map(|mut source| (0..each).map(move |_| source.next().unwrap())).collect()
    }

    #[test]
    fn a_round_has_exactly_the_counts_of_the_mix() {
        let round = requests("get=200, SET=30,del=5", KeyOrder::Uniform, 1, 1, 235);
        let count = |operation| round.iter().filter(|request| request.operation == operation).count();
        assert_eq!(Operation::ALL.map(count), [200, 30, 5]);
    }

    #[test]
    fn a_wrong_mix_is_refused() {
        for mix in ["", "get", "get=0", "get=-1", "got=1", "get=1,get=2"] {
            assert!(Mix::parse(mix).is_err(), "{mix}");
        }
    }

    #[test]
    fn the_seed_decides_the_requests() {
        let with_seed = |seed| requests("get=1,put=1", KeyOrder::Uniform, seed, 2, 50);
        assert_eq!(with_seed(1), with_seed(1));
        assert_ne!(with_seed(1), with_seed(2));
    }

    #[test]
    fn sequential_clients_take_each_key_once() {
        let keys: Vec<_> = requests("get=1", KeyOrder::Sequential, 1, 2, 5).iter().map(|each| each.key.0).collect();
        assert_eq!(keys, [0, 2, 4, 6, 8, 1, 3, 5, 7, 9]);
    }

    #[test]
    fn zipf_follows_its_law() {
        for exponent in [0.0, 0.7, 1.0, 2.0] {
            let drawn = requests("get=1", KeyOrder::Zipf(exponent), 1, 1, 30_000);
            let weight = |key: u64| (key as f64 + 1.0).powf(-exponent);
            for key in 0..10 {
                let share = drawn.iter().filter(|request| request.key.0 == key).count() as f64 / 30_000.0;
                let expected = weight(key) / (0..10).map(weight).sum::<f64>();
                assert!((share - expected).abs() < 0.01, "exponent {exponent}, key {key}: {share}");
            }
        }
    }
}
