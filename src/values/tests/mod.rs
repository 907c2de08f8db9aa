//! Seeded tests of the collections against simple models.

mod hash;
mod list;
mod set;
mod sorted_set;
mod stream;

use fastrand::Rng;

use super::{Collection, Editor, Form, Hash, Journal, SortedSet, most_growth};

fn journaled<C: Collection>() -> Editor<C> {
    Editor::open(Form::Packed(Vec::new()), Journal::keeping(Vec::new()))
}

/// Replays on `replica` what `editor` has done since the last call, and returns whether it did anything.
fn catch_up<C: Collection>(replica: &mut C, editor: &mut Editor<C>) -> bool {
    let journal = std::mem::replace(&mut editor.journal, Journal::keeping(Vec::new()));
    let changed = journal.changed();
    Journal::decode(&journal.into_steps().unwrap(), |operation, fields| replica.replay(operation, fields)).unwrap();
    changed
}

fn rebuilt<C: Collection>(large: &C) -> C {
    let mut copy = C::default();
    large.describe(&mut |operation, fields| copy.replay(operation, fields).unwrap());
    copy
}

fn is_packed<C: Collection>(editor: &Editor<C>) -> bool {
    matches!(editor.form, Form::Packed(_))
}

#[test]
fn no_insert_grows_a_collection_by_more_than_room_is_made_for() {
    fn check<C: Collection>(insert: impl Fn(&mut Editor<C>, &[u8])) {
        for len in [1, 28, 120, 500] {
            let (mut editor, mut before) = (Editor::<C>::default(), 0);
            for number in 0..400 {
                insert(&mut editor, format!("{number:len$}").as_bytes());
                let after = if let Form::Large(large) = &editor.form { large.footprint() } else { 0 };
                assert!(after <= before + most_growth(before, 1), "from {before} to {after}");
                before = after;
            }
        }
    }
    check::<Hash>(|hash, name| _ = hash.set(name, b""));
    check::<SortedSet>(|set, name| _ = set.set(name, 0.5));
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    items.sort();
    items
}

/// The name of element `number`: mostly short, but some nearly fill or overflow a leaf's share.
fn name(number: usize) -> Vec<u8> {
    let padding = match number % 97 {
        95 => 490,
        96 => 700,
        _ => number % 3 * 20,
    };
    if number == 0 { Vec::new() } else { [number.to_string().into_bytes(), vec![b'.'; padding]].concat() }
}

/// Yields element numbers below `universe`, and whether to add or remove each, so that a collection fills and drains.
fn tides(universe: usize, rng: &mut Rng) -> Vec<(usize, bool)> {
    let mut steps = Vec::new();
    for adding in [0.9, 0.1, 0.7] {
        steps.extend((0..universe * 2).map(|_| (rng.usize(..universe), rng.f64() < adding)));
    }
    steps.extend((0..universe).map(|number| (number, false)));
    steps
}
