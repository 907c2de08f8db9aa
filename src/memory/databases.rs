//! Databases, and tables with a row for each. A table takes memory only for the databases that are in use.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

/// One of the numbered databases of Redis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Database(u16);

impl Database {
    /// How many databases every server has. They fit in an item's header and a log entry's head at no extra cost.
    pub const USUAL: usize = 16;

    /// This accepts any number that some server could have. A client may use only those below the setting `databases`.
    pub fn new(number: impl TryInto<u16>) -> Option<Database> {
        number.try_into().ok().map(Database)
    }

    pub fn usual() -> impl Iterator<Item = Database> + Clone {
        (0..Self::USUAL as u16).map(Database)
    }

    #[inline(always)]
    pub fn is_usual(self) -> bool {
        self.number() < Self::USUAL
    }

    #[inline(always)]
    pub fn number(self) -> usize {
        usize::from(self.0)
    }

    /// For a database that stored data names. The error names it, and tells the operator what to do.
    pub fn check_among(self, count: usize) -> Result<(), String> {
        let (number, needed) = (self.number(), self.number() + 1);
        if needed <= count {
            return Ok(());
        }
        Err(format!("database {number}, and this server has {count} databases. Start it with --databases {needed}"))
    }

    #[inline(always)]
    pub fn from_le_bytes(bytes: [u8; 2]) -> Database {
        Database(u16::from_le_bytes(bytes))
    }

    #[inline(always)]
    pub fn to_le_bytes(self) -> [u8; 2] {
        self.0.to_le_bytes()
    }
}

/// A `T` for every database. One that has never been changed has the default value.
#[derive(Default)]
pub struct PerDatabase<T> {
    usual: [T; Database::USUAL],
    others: BTreeMap<Database, T>,
    default: T,
}

impl<T: Default> PerDatabase<T> {
    /// In order, every database whose value may differ from the default.
    pub fn iter(&self) -> impl Iterator<Item = (Database, &T)> + Clone {
        self.iter_skipping(Database::USUAL)
    }

    /// As `iter`, without the usual databases from number `end` on.
    pub fn iter_skipping(&self, end: usize) -> impl Iterator<Item = (Database, &T)> + Clone {
        Database::usual().zip(&self.usual[..end]).chain(self.others.iter().map(|(&database, value)| (database, value)))
    }

    /// How many databases above the usual ones have a row.
    #[inline(always)]
    pub fn extra_rows(&self) -> usize {
        self.others.len()
    }

    pub fn take(&mut self, database: Database) -> T {
        match self.usual.get_mut(database.number()) {
            Some(value) => std::mem::take(value),
            None => self.others.remove(&database).unwrap_or_default(),
        }
    }

    /// Gives back the memory of a database's row, if `is_unused` says that it no longer holds anything.
    #[inline(always)]
    pub fn release_if(&mut self, database: Database, is_unused: impl FnOnce(&T) -> bool) {
        if !database.is_usual() && is_unused(self.other(database)) {
            self.take(database);
        }
    }

    pub fn swap(&mut self, first: Database, second: Database) {
        let has_row = |database: Database| database.is_usual() || self.others.contains_key(&database);
        let moved = [(first, second), (second, first)].map(|(from, to)| has_row(from).then_some((from, to)));
        if first != second {
            let values = moved.map(|pair| pair.map(|(from, to)| (to, self.take(from))));
            values.into_iter().flatten().for_each(|(to, value)| self[to] = value);
        }
    }

    #[cold]
    #[inline(never)]
    fn other(&self, database: Database) -> &T {
        self.others.get(&database).unwrap_or(&self.default)
    }

    #[cold]
    #[inline(never)]
    fn other_mut(&mut self, database: Database) -> &mut T {
        self.others.entry(database).or_default()
    }
}

impl<T: Default> Index<Database> for PerDatabase<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, database: Database) -> &T {
        if database.is_usual() { &self.usual[database.number()] } else { self.other(database) }
    }
}

impl<T: Default> IndexMut<Database> for PerDatabase<T> {
    #[inline(always)]
    fn index_mut(&mut self, database: Database) -> &mut T {
        if database.is_usual() { &mut self.usual[database.number()] } else { self.other_mut(database) }
    }
}

/// The net effect of a series of `SWAPDB`s: which number each database had before them, and which it has now.
#[derive(Default)]
pub struct Swaps {
    /// Each table holds the XOR of the two numbers, so that its default stands for a database that has not moved.
    to_current: PerDatabase<u16>,
    to_original: PerDatabase<u16>,
}

impl Swaps {
    #[inline(always)]
    pub fn current(&self, original: Database) -> Database {
        Database(original.0 ^ self.to_current[original])
    }

    #[inline(always)]
    pub fn original(&self, current: Database) -> Database {
        Database(current.0 ^ self.to_original[current])
    }

    /// Takes the two databases' current numbers.
    pub fn swap(&mut self, first: Database, second: Database) {
        for (original, current) in [(self.original(first), second), (self.original(second), first)] {
            for (table, database) in [(&mut self.to_current, original), (&mut self.to_original, current)] {
                table[database] = original.0 ^ current.0;
                table.release_if(database, |&difference| difference == 0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn swaps_follow_the_values_that_they_move() {
        let databases = [0, 1, 15, 16, 17, 300, u16::MAX].map(Database);
        let (mut random, mut swaps) = (fastrand::Rng::with_seed(1), Swaps::default());
        let mut origins = PerDatabase::<Option<Database>>::default();
        databases[..5].iter().for_each(|&database| origins[database] = Some(database));
        for _ in 0..1000 {
            let [first, second] = [(); 2].map(|()| random.choice(databases).unwrap());
            origins.swap(first, second);
            swaps.swap(first, second);
            for database in databases {
                let original = swaps.original(database);
                assert_eq!(origins[database], Some(original).filter(|it| it.number() <= 17));
                assert_eq!(swaps.current(original), database);
            }
        }
    }
}
