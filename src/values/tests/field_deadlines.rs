//! Tests hashes whose fields have deadlines against a `BTreeMap` as the model.

use std::collections::{BTreeMap, HashSet};

use super::*;
use crate::time::{Deadline, Time};
use crate::values::{FieldDeadlines, Kind, Large, View};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<Deadline>)>;

fn at(millis: u64) -> Time {
    Time(millis * 1000)
}

#[track_caller]
fn assert_agrees(view: View<Hash>, model: &Model, now: Time) {
    let deadlines = sorted(model.values().filter_map(|(_, deadline)| *deadline));
    let (last, count) = (deadlines.last().copied().filter(|_| deadlines.len() == model.len()), deadlines.len());
    let summary = match view {
        View::Packed(bytes) => Hash::packed_field_deadlines(bytes),
        View::Large(large) => large.field_deadlines(),
    };
    assert_eq!(summary, deadlines.first().map(|&first| FieldDeadlines { first, last, count }));
    let (expired, live): (Vec<_>, Vec<_>) = model.iter().partition(|(_, it)| it.1.is_some_and(|it| it.has_passed(now)));
    assert_eq!(sorted(view.expired(now)), Vec::from_iter(expired.iter().map(|(field, _)| &field[..])));
    let hash = view.as_of(now);
    let found = sorted(hash.iter().map(|(field, value)| (field, value, hash.deadline(field).unwrap())));
    assert_eq!(found, Vec::from_iter(live.iter().map(|(field, (value, it))| (&field[..], &value[..], *it))));
    assert_eq!((hash.len(), hash.next_deadline()), (live.len(), deadlines.into_iter().find(|it| !it.has_passed(now))));
    assert!(expired.iter().all(|(field, _)| hash.get(field).is_none()));
}

#[test]
fn a_hash_with_deadlines_and_its_replica_follow_a_model() {
    for (seed, universe) in [(1, 8), (2, 60), (3, 200), (4, 2000)] {
        let mut rng = Rng::with_seed(seed);
        let (mut hash, mut replica, mut model) = (journaled::<Hash>(), Hash::default(), Model::new());
        for (step, (number, add)) in fill_and_drain(universe, &mut rng).into_iter().enumerate() {
            let (field, now, value) = (name(number), at(step as u64), vec![rng.u8(..); rng.usize(..20)]);
            let live = model.get(&field).map(|it| it.1).filter(|it| it.is_none_or(|it| !it.has_passed(now)));
            let deadline = Some(Deadline((step + rng.usize(..2 * universe)) as u64)).filter(|_| rng.u8(..5) > 0);
            hash = hash.with_time(now);
            match rng.u8(..5) {
                0 if add => {
                    assert_eq!(hash.set(&field, &value), model.insert(field, (value, None)).and(live).is_none())
                }
                1 | 2 if add => {
                    hash.update(&field, &value);
                    model.insert(field, (value, live.flatten()));
                }
                _ if add => {
                    let is_changed = live.is_some_and(|old| old.or(deadline).is_some());
                    assert_eq!(hash.set_deadline(&field, deadline), is_changed);
                    model.entry(field).and_modify(|it| it.1 = if is_changed { deadline } else { it.1 });
                }
                _ => {
                    assert_eq!(hash.remove(&field), live.is_some());
                    // An editor without a time removes a field that has expired too.
                    hash = hash.with_time(at(0));
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some() && live.is_none());
                }
            }
            catch_up(&mut replica, &mut hash);
            assert!(!matches!(&hash.form, Form::Packed(it) if !it.is_empty() && !Kind::Hash.is_valid_packed(it)));
            if step % (universe / 8) == 0 {
                for view in [hash.view(), View::Large(&replica), View::Large(&rebuilt(&replica))] {
                    assert_agrees(view, &model, now);
                }
            }
        }
        assert!(matches!(hash.form, Form::Packed(bytes) if bytes.is_empty()));
        assert_eq!(replica.footprint(), Hash::default().footprint());
    }
}

/// Of `len` fields, all but the first `live` have expired at 10 ms.
fn mostly_expired(len: usize, live: usize) -> Editor<Hash> {
    let mut hash = Editor::<Hash>::default();
    for (number, field) in (0..len).map(|number| (number, number.to_string())) {
        hash.set(field.as_bytes(), b"v");
        hash.set_deadline(field.as_bytes(), (number >= live).then_some(Deadline(5)));
    }
    hash.with_time(at(10))
}

#[test]
fn a_hash_that_loses_its_deadlines_is_stored_as_if_it_never_had_any() {
    for len in [20, 2000] {
        let (mut hash, plain) = (mostly_expired(len, 0).with_time(at(0)), mostly_expired(len, len));
        (0..len).for_each(|number| assert!(hash.set_deadline(number.to_string().as_bytes(), None)));
        match (hash.form, plain.form) {
            (Form::Packed(bytes), Form::Packed(plain)) => assert_eq!(bytes, plain),
            (Form::Large(large), Form::Large(plain)) => assert_eq!(large.footprint(), plain.footprint()),
            _ => panic!("the forms differ"),
        }
    }
}

#[test]
fn random_picks_are_fair_among_the_fields_that_have_not_expired() {
    fastrand::seed(7);
    for (len, live, count) in [(10, 4, 2), (200, 100, 2), (200, 10, 3), (200, 10, 50)] {
        let (hash, mut picks) = (mostly_expired(len, live), BTreeMap::new());
        for _ in 0..100 * live / count.min(live) {
            let sample: HashSet<_> = hash.live().sample(count).collect();
            assert_eq!(sample.len(), count.min(live));
            let repeated = hash.live().picks().take(sample.len());
            sample.into_iter().chain(repeated).for_each(|pick| *picks.entry(pick).or_insert(0) += 1);
        }
        assert_eq!(Vec::from_iter(picks.keys().copied()), sorted(mostly_expired(live, live).view().iter()));
        assert!(picks.values().all(|times| (140..260).contains(times)), "{:?}", picks.values());
    }
    assert_eq!(mostly_expired(200, 0).live().picks().next(), None);
}

#[test]
fn a_packed_hash_with_a_prefix_that_no_hash_wrote_is_refused() {
    let packed = |count: u8, slots: &[u8]| [&[0, count], slots, b"\x01\x03\x01fv"].concat();
    assert!(Kind::Hash.is_valid_packed(&packed(1, &[1; 6])));
    for (count, slots) in [(0, &[][..]), (2, &[1; 12]), (9, &[1; 6]), (1, &[0xff; 6]), (1, &[0xfe; 6])] {
        assert!(!Kind::Hash.is_valid_packed(&packed(count, slots)));
    }
    assert!(!Kind::Hash.is_valid_packed(&[0]) && !Kind::Set.is_valid_packed(&packed(1, &[1; 6])));
}
