//! Tests hashes against a `BTreeMap` as the model.

use std::collections::{BTreeMap, HashSet};

use super::*;
use crate::values::keyed::Keyed;
use crate::values::{BLOCK, Hash, Large, Malformed, View};

fn numbered(count: usize) -> Editor<Hash> {
    let mut hash = Editor::<Hash>::default();
    for number in 0..count {
        hash.set(format!("field:{number}").as_bytes(), b"value");
    }
    hash
}

#[test]
fn a_hash_and_its_replica_follow_a_model() {
    for (seed, universe) in [(1, 8), (2, 150), (3, 400), (4, 4000)] {
        let mut rng = Rng::with_seed(seed);
        let (mut hash, mut replica, mut model) = (journaled::<Hash>(), Hash::default(), BTreeMap::new());
        for (step, (number, add)) in fill_and_drain(universe, &mut rng).into_iter().enumerate() {
            let field = name(number);
            assert_eq!(hash.live().get(&field), model.get(&field).map(Vec::as_slice));
            let changed = if add {
                let value = vec![rng.u8(..2); rng.choice([0, 1, 1, 9, 9, 30, 200, 400, 600, 5000]).unwrap()];
                let old = model.insert(field.clone(), value.clone());
                assert_eq!(hash.set(&field, &value), old.is_none());
                true
            } else {
                let removed = model.remove(&field).is_some();
                assert_eq!(hash.remove(&field), removed);
                removed
            };
            assert_eq!(catch_up(&mut replica, &mut hash), changed);
            assert_eq!(hash.view().len(), model.len());
            if step % universe == 0 {
                let expected: Vec<_> = model.iter().map(|(field, value)| (&field[..], &value[..])).collect();
                for view in [hash.view(), View::Large(&replica), View::Large(&rebuilt(&replica))] {
                    assert_eq!(sorted(view.iter()), expected);
                }
            }
        }
        assert!(matches!(hash.form, Form::Packed(bytes) if bytes.is_empty()));
        assert!(replica.should_delete_key());
        assert_eq!(replica.footprint(), Hash::default().footprint());
    }
}

#[test]
fn a_packed_hash_keeps_the_order_of_arrival() {
    let mut hash = Editor::<Hash>::default();
    for (field, value) in [("b", "1"), ("c", "2"), ("a", "3"), ("b", "longer")] {
        hash.set(field.as_bytes(), value.as_bytes());
    }
    let joined: Vec<_> = hash.view().iter().flat_map(|(field, value)| [field, value].concat()).collect();
    assert_eq!(joined, b"blongerc2a3");
}

#[test]
fn a_hash_is_packed_again_when_it_gets_small() {
    assert!(is_packed(&numbered(128)));
    assert!(!is_packed(&numbered(129)));
    let mut hash = numbered(3);
    hash.set(b"big", &[0; 10_000]);
    assert!(!is_packed(&hash));
    hash.set(b"big", b"no longer");
    assert!(is_packed(&hash));
}

#[test]
fn the_footprint_follows_the_contents_in_small_steps() {
    let (mut hash, mut bytes) = (Hash::default(), 0);
    for number in 0..20_000 {
        let (field, before) = (format!("field:{number}"), hash.footprint());
        hash.replay(1, &[field.as_bytes(), &[0; 40]]).unwrap();
        bytes += field.len() + 40;
        assert!(hash.footprint() <= before + 3 * BLOCK);
    }
    assert!((bytes..bytes * 8 / 5).contains(&hash.footprint()), "{} for {bytes}", hash.footprint());
    for number in 2_000..20_000 {
        assert!(hash.remove_key(format!("field:{number}").as_bytes()));
    }
    assert!(hash.footprint() < bytes / 3);
}

#[test]
fn a_scan_sees_every_lasting_field_while_the_hash_grows_and_shrinks() {
    let mut hash = numbered(500);
    let (mut seen, mut cursor) = (HashSet::new(), 0);
    for round in 0.. {
        cursor = hash.live().scan(cursor, 40, |(field, _)| assert!(seen.insert(field.to_vec())));
        if cursor == 0 {
            break;
        }
        assert!(cursor < 1 << 53);
        for number in 0..1000 {
            let field = format!("passing:{number}").into_bytes();
            assert!(if round % 2 == 0 { hash.set(&field, b"") } else { hash.remove(&field) });
        }
    }
    assert_eq!(seen.iter().filter(|field| field.starts_with(b"field:")).count(), 500);
    assert_eq!(hash.live().scan(u64::MAX, usize::MAX, |_| panic!("nothing lies past the end")), 0);
}

#[test]
fn random_picks_are_fair_and_samples_distinct() {
    fastrand::seed(7);
    assert_eq!(numbered(0).live().picks().next(), None);
    for (len, count) in [(10, 3), (200, 5), (200, 150), (200, 900)] {
        let hash = numbered(len);
        let mut picks = BTreeMap::new();
        for _ in 0..150 * len / count.min(len) {
            let sample: HashSet<_> = hash.view().sample(count).collect();
            assert_eq!(sample.len(), count.min(len));
            sample.into_iter().chain(hash.live().picks().next()).for_each(|pick| *picks.entry(pick).or_insert(0) += 1);
        }
        assert_eq!(picks.len(), len);
        assert!(picks.values().all(|times| (100..260).contains(times)), "{:?}", picks.values());
    }
}

#[test]
fn steps_that_no_hash_wrote_are_refused() {
    let mut hash = Hash::default();
    assert_eq!(hash.replay(1, &[b"no value"]), Err(Malformed));
    assert_eq!(hash.replay(0, &[b"absent"]), Err(Malformed));
    assert_eq!(hash.replay(9, &[]), Err(Malformed));
    hash.replay(1, &[b"f", b"v"]).unwrap();
    for fields in [&[&b"absent"[..]][..], &[b"absent", b"\x01"], &[b"f", b""], &[b"f", b"\xff\xff\xff\xff\xff\xff\x7f"]]
    {
        assert_eq!(hash.replay(2, fields), Err(Malformed));
    }
}
