//! Seeded tests of the collections against simple models.

mod field_deadlines;
mod hash;
mod list;
mod memory_pages;
mod models;
mod paging;
mod set;
mod sorted_set;
mod stream;

use fastrand::Rng;
use memory_pages::MemoryPages;

use super::pages::{PageStore, SharedStore};
use super::stream::{Id, Step, Trim, TrimStrategy};
use super::{
    Collection, Editor, End, Form, Hash, Journal, Large, List, Set, SortedSet, Stream, max_growth, step_codec,
};

fn journaled<C: Collection>() -> Editor<C> {
    Editor::open(Form::Packed(Vec::new()), Journal::recording(Vec::new()))
}

/// Replays on `replica` what `editor` has done since the last call, and returns whether it did anything.
fn catch_up<C: Collection>(replica: &mut C, editor: &mut Editor<C>) -> bool {
    let journal = std::mem::replace(&mut editor.journal, Journal::recording(Vec::new()));
    let changed = journal.changed();
    step_codec::decode(&journal.into_steps().unwrap(), |operation, fields| replica.replay(operation, fields)).unwrap();
    changed
}

fn rebuilt<C: Collection>(large: &C) -> C {
    let (root, store): (_, SharedStore) = ((large as &dyn Large).root(), MemoryPages::new());
    C::decode(&mut &root[..], &store).unwrap()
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
                assert!(after <= before + max_growth(before, 1), "from {before} to {after}");
                before = after;
            }
        }
    }
    check::<Hash>(|hash, name| _ = hash.set(name, b""));
    check::<SortedSet>(|set, name| _ = set.set(name, 0.5));
}

#[test]
fn a_collection_knows_about_how_much_of_the_log_it_would_take() {
    /// Slides a window over long texts, then integers, then short texts, so that the estimate has to follow the change.
    fn check<C: Collection>(add: impl Fn(&mut Editor<C>, u64, &[u8]), remove: impl Fn(&mut Editor<C>, &[u8])) {
        let element = |number: u64| match number / 10_000 {
            0 => format!("{number:1000}"),
            1 => (number << 45).to_string(),
            _ => format!("e{number}"),
        };
        let mut editor = Editor::<C>::default();
        for number in 0..30_000 {
            add(&mut editor, number, element(number).as_bytes());
            number.checked_sub(5000).inspect(|&old| remove(&mut editor, element(old).as_bytes()));
            if let (Form::Large(large), 999) = (&editor.form, number % 1000) {
                let (mut copy, store) = (large.duplicate(), MemoryPages::new());
                copy.write_back(usize::MAX, &mut |size, encode| store.write(size, encode)).unwrap();
                let (exact, estimate) = (store.bytes() + copy.root().len(), large.sizes().logged);
                assert!(estimate.abs_diff(exact) < exact / 4, "{:?}: {estimate} for {exact}", C::KIND);
            }
        }
    }
    check::<Hash>(|hash, _, text| _ = hash.set(text, text), |hash, text| _ = hash.remove(text));
    check::<Set>(|set, _, text| _ = set.add(text), |set, text| _ = set.remove(text));
    check::<SortedSet>(|set, _, text| _ = set.set(text, 0.5), |set, text| _ = set.remove(text));
    check::<List>(|list, _, text| list.push(End::Back, text), |list, _| list.drop_from(End::Front, 1));
    let add_entry = |stream: &mut Editor<Stream>, ms: u64, text: &[u8]| {
        stream.apply(Step::Add { id: Id { ms: ms + 1, seq: 0 }, pairs: &[b"a name that entries share", text] });
    };
    let trim = Trim { strategy: TrimStrategy::MaxLen(5000), approximate: false, limit: u64::MAX };
    check(add_entry, |stream, _| _ = stream.trim(trim));
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    items.sort();
    items
}

/// The name of element `number`. Most are short, but some are just under or over the size at which a leaf spills them.
fn name(number: usize) -> Vec<u8> {
    let padding = match number % 97 {
        95 => 490,
        96 => 700,
        _ => number % 3 * 20,
    };
    if number == 0 { Vec::new() } else { [number.to_string().into_bytes(), vec![b'.'; padding]].concat() }
}

/// Yields element numbers below `universe`, and whether to add or remove each, so that a collection fills and drains.
fn fill_and_drain(universe: usize, rng: &mut Rng) -> Vec<(usize, bool)> {
    let mut steps = Vec::new();
    for adding in [0.9, 0.1, 0.7] {
        steps.extend((0..universe * 2).map(|_| (rng.usize(..universe), rng.f64() < adding)));
    }
    steps.extend((0..universe).map(|number| (number, false)));
    steps
}
