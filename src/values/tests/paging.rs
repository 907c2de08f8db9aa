//! Tests each type against its model while its blocks go to disk, come back and are moved there.
//!
//! `LARDER_PAGING=200 cargo test --profile checked --bin larder values::tests::paging` is the long form.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use super::memory_pages::MemoryPages;
use super::models::{Edit, HashModel, ListModel, Model, SetModel, SortedSetModel, StreamModel};
use crate::values::pages::{self, SharedStore};
use crate::values::{BLOCK, Collection, Editor, Form, Journal, Large, Relocation, View, step_codec};

/// A collection, and what the log would have of it.
struct Stored<C> {
    large: Box<C>,
    pages: Arc<MemoryPages>,
    root: Vec<u8>,
    steps: Vec<u8>,
}

impl<C: Collection> Stored<C> {
    fn new() -> Stored<C> {
        let large = Box::<C>::default();
        Stored { root: (&*large as &dyn Large).root(), large, pages: MemoryPages::new(), steps: Vec::new() }
    }

    fn object(&mut self) -> &mut dyn Large {
        &mut *self.large
    }

    fn store(&self) -> SharedStore {
        self.pages.clone()
    }

    /// Returns false after a fault, which leaves the collection unsound if it had been changed by then.
    fn try_edit(&mut self, edit: &Edit<C>, may_wait: bool) -> (bool, pages::PageUse) {
        let mut journal = Journal::recording(Vec::new());
        // This also keeps the large form if the edit packs the collection.
        journal.is_partial = true;
        let mut editor = Editor::open(Form::Large(std::mem::take(&mut self.large)), journal);
        let ((), used) = pages::watch(may_wait, || edit(&mut editor));
        let (form, mut journal) = editor.close();
        self.large = match (journal.replaced.take(), form) {
            (Some(replaced), _) => (replaced as Box<dyn std::any::Any>).downcast().unwrap(),
            (None, Form::Large(large)) => large,
            (None, Form::Packed(_)) => panic!("the large form is gone"),
        };
        self.steps.extend(journal.into_steps().filter(|_| used.fault.is_none()).unwrap_or_default());
        (used.fault.is_none(), used)
    }

    /// Tries an edit on a slow disk first, where it may only fail without any change.
    fn edit_slowly(&mut self, edit: &Edit<C>) {
        let before = self.object().root();
        self.pages.is_slow.store(true, Relaxed);
        let (is_done, used) = self.try_edit(edit, false);
        if !is_done {
            assert!(!used.missing.is_empty() && !used.has_changed && self.object().root() == before);
            assert!(self.try_edit(edit, true).0);
        }
    }

    fn write_back(&mut self, budget: usize) {
        let store = self.store();
        self.object().write_back(budget, &mut |size, encode| store.write(size, encode)).unwrap();
    }

    fn log_root(&mut self) {
        (self.root, self.steps) = (self.object().root(), Vec::new());
    }

    fn evict_all(&mut self) {
        let store = self.store();
        while self.object().evict_by_force(&store, usize::MAX / 2) {}
    }

    fn reload(&mut self) {
        let mut root = &self.root[..];
        *self.large = C::decode(&mut root, &self.store()).unwrap();
        let replay = || step_codec::decode(&self.steps, |operation, fields| self.large.replay(operation, fields));
        let (outcome, used) = pages::watch(true, replay);
        assert!(root.is_empty() && outcome.is_ok() && used.fault.is_none());
    }

    /// Does a step of compaction, and tells whether that was the last. The old pages are then removed.
    fn relocate(&mut self, relocation: &mut Relocation) -> bool {
        let store = self.store();
        let step = || self.object().relocate(relocation, &mut |size, encode| store.write(size, encode));
        assert!(pages::watch(true, step).1.fault.is_none());
        relocation.copied.extend(relocation.wanted.iter().map(|&page| (page, self.pages.copy(page))));
        let is_done = self.object().oldest_page().is_none_or(|oldest| oldest >= relocation.before);
        if is_done {
            self.log_root();
            self.pages.start.store(relocation.before as usize, Relaxed);
        }
        is_done
    }

    /// Returns the levels of the deepest tree.
    fn assert_sound(&mut self) -> u8 {
        let mut levels = 0;
        self.large.for_each_tree(&mut |tree| levels = levels.max(tree.assert_sound()));
        levels
    }

    #[track_caller]
    fn assert_reads(&self, agrees: impl FnOnce(View<C>) -> bool) {
        let (agrees, used) = pages::watch(true, || agrees(View::Large(&self.large)));
        assert!(used.fault.is_none() && agrees, "{:?}", used.fault);
    }
}

fn follow<M: Model>(seed: u64) {
    let (rng, mut model, mut stored) = (&mut Rng::with_seed(seed), M::default(), Stored::<M::Of>::new());
    let (mut relocation, mut levels) = (None, 0);
    for (steps, is_growing) in [(2000, true), (1500, false), (300, true)] {
        for _ in 0..steps {
            let edit = model.change(rng, is_growing);
            match rng.u8(..20) {
                0 => stored.edit_slowly(&edit),
                _ => assert!(stored.try_edit(&edit, true).0),
            }
            let store = stored.store();
            match rng.u16(..1000) {
                0..20 => stored.write_back(rng.usize(..40 * BLOCK)),
                20..80 => _ = stored.object().evict(&store, rng.usize(..60 * BLOCK)),
                80..85 => stored.evict_all(),
                85..95 => stored.log_root(),
                95..99 => stored.reload(),
                99..103 => {
                    let before = rng.u64(stored.pages.start.load(Relaxed) as u64..=stored.pages.end());
                    relocation.get_or_insert(Relocation { before, ..Relocation::default() });
                }
                103..300 => _ = relocation.take_if(|relocation| stored.relocate(relocation)),
                300..305 => stored.pages.is_short_of_memory.store(rng.u8(..4) == 0, Relaxed),
                305..500 => stored.assert_reads(|view| model.agrees_somewhere(view, rng)),
                500..600 => levels = levels.max(stored.assert_sound()),
                _ => {}
            }
        }
        stored.assert_reads(|view| model.agrees(view));
        stored.reload();
        assert!(pages::watch(true, || stored.object().verify()).1.fault.is_none());
        stored.assert_reads(|view| model.agrees(view));
        stored.assert_sound();
    }
    assert!(levels >= 3 && stored.pages.start.load(Relaxed) > 0, "the test is too small");
}

/// Alters a page or the root, as a damaged file with the right checksums would, and then uses the collection.
fn survive_damage<M: Model>(seed: u64) {
    let (rng, mut model, mut sound) = (&mut Rng::with_seed(seed), M::default(), Stored::<M::Of>::new());
    (0..60).for_each(|_| assert!(sound.try_edit(&model.change(rng, true), true).0));
    sound.write_back(usize::MAX);
    for _ in 0..100 {
        let (mut root, mut model) = (sound.object().root(), model.clone());
        let (position, is_root) = (rng.u64(1..sound.pages.end()), rng.bool());
        let pages = sound.pages.damaged(position, |page| damage(if is_root { &mut root } else { page }, rng));
        let Some(large) = M::Of::decode(&mut &root[..], &(pages.clone() as SharedStore)) else { continue };
        let mut stored = Stored { large: Box::new(large), pages, root, steps: Vec::new() };
        pages::watch(true, || model.agrees_somewhere(View::Large(&stored.large), rng));
        for _ in 0..30 {
            // The model may now be wrong about what exists, and commands find that out before they edit.
            let (agrees, used) = pages::watch(true, || model.agrees_somewhere(View::Large(&stored.large), rng));
            let is_growing = rng.bool();
            if !agrees || used.fault.is_some() || !stored.try_edit(&model.change(rng, is_growing), true).0 {
                break;
            }
        }
        pages::watch(true, || stored.object().verify());
    }
}

fn damage(bytes: &mut Vec<u8>, rng: &mut Rng) {
    // Most of a page is padding, so the numbers are aimed at.
    let places = Vec::from_iter((0..bytes.len().min(BLOCK)).filter(|&at| bytes[at] != b'.'));
    let at = rng.choice(places).unwrap();
    match rng.u8(..6) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, 0xff),
        2 => bytes[at] = rng.u8(..),
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
}

fn check<M: Model>() {
    for seed in 0..std::env::var("LARDER_PAGING").map_or(1, |count| count.parse().expect("a number")) {
        println!("seed {seed}");
        follow::<M>(seed);
        survive_damage::<M>(seed);
    }
}

#[test]
fn a_paged_list_follows_its_model() {
    check::<ListModel>();
}

#[test]
fn a_paged_hash_with_deadlines_follows_its_model() {
    check::<HashModel>();
}

#[test]
fn a_paged_set_follows_its_model() {
    check::<SetModel>();
}

#[test]
fn a_paged_sorted_set_follows_its_model() {
    check::<SortedSetModel<300>>();
}

#[test]
fn a_paged_sorted_set_with_equal_scores_follows_its_model() {
    check::<SortedSetModel<1>>();
}

#[test]
fn a_paged_stream_follows_its_model() {
    check::<StreamModel>();
}
