//! Tests sorted sets against a `BTreeMap` as the model.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use super::*;
use crate::values::{Direction, Large, Malformed, SortedSet, View};

type Model = BTreeMap<Vec<u8>, f64>;

/// Returns a random score. Scores are often equal, and some are so close that only their sort keys are equal.
fn any_score(rng: &mut Rng) -> f64 {
    match rng.u8(..4) {
        0 => rng.choice([0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, 1e300, -1e-300, 9.1e18, 3.7e16]).unwrap(),
        1 => 1.7e12 + f64::from(rng.u8(..)),
        2 => f64::from(rng.i16(-300..300)),
        _ => rng.f64() - 0.5,
    }
}

fn any_bound<T>(limit: T, rng: &mut Rng) -> Bound<T> {
    match rng.u8(..5) {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(limit),
        _ => Bound::Excluded(limit),
    }
}

fn in_order(model: &Model) -> Vec<(&[u8], f64)> {
    let mut elements: Vec<_> = model.iter().map(|(member, &score)| (&member[..], score)).collect();
    elements.sort_by(|left, right| left.1.partial_cmp(&right.1).unwrap());
    elements
}

fn check(view: View<SortedSet>, expected: &[(&[u8], f64)], rng: &mut Rng) {
    assert!(view.range(0..usize::MAX, Direction::Ascending).eq(expected.iter().copied()));
    for (rank, &(member, score)) in expected.iter().enumerate().step_by(7) {
        assert_eq!((view.rank(member), view.score(member)), (Some(rank), Some(score)));
    }
    for _ in 0..10 {
        let bounds = (any_bound(any_score(rng), rng), any_bound(any_score(rng), rng));
        let within = expected.iter().copied().filter(|(_, score)| bounds.contains(score));
        assert!(view.range(view.ranks_by_score(bounds.0, bounds.1), Direction::Descending).eq(within.rev()));
    }
}

#[test]
fn a_sorted_set_and_its_replica_follow_a_model() {
    for (seed, universe) in [(1, 8), (2, 90), (3, 200), (4, 2500)] {
        let rng = &mut Rng::with_seed(seed);
        let (mut set, mut replica, mut model) = (journaled::<SortedSet>(), SortedSet::default(), Model::new());
        for (step, (number, add)) in fill_and_drain(universe, rng).into_iter().enumerate() {
            let (member, score) = (name(number), any_score(rng));
            let changed = if add {
                let previous = set.set(&member, score);
                assert_eq!(previous, model.insert(member, score));
                previous != Some(score)
            } else {
                let removed = set.remove(&member);
                assert_eq!(removed, model.remove(&member).is_some());
                removed
            };
            assert_eq!(catch_up(&mut replica, &mut set), changed);
            if step % universe == 0 {
                let (start, count) = (rng.usize(..=model.len()), rng.usize(..universe / 4));
                let in_range: Vec<_> = in_order(&model).iter().skip(start).take(count).map(|e| e.0.to_vec()).collect();
                assert_eq!(set.remove_ranks(start..start + count), in_range.len());
                assert_eq!(catch_up(&mut replica, &mut set), !in_range.is_empty());
                assert!(in_range.iter().all(|member| model.remove(member).is_some()));
                for view in [set.view(), View::Large(&replica), View::Large(&rebuilt(&replica))] {
                    check(view, &in_order(&model), rng);
                }
            }
        }
        assert!(is_packed(&set) && replica.should_delete_key());
        assert_eq!(replica.footprint(), SortedSet::default().footprint());
    }
}

#[test]
fn equal_scores_are_ranged_by_member() {
    let rng = &mut Rng::with_seed(5);
    // The long members make enough leaves for three levels, with every sort key tied.
    for (len, width) in [(20, 1), (2000, 400)] {
        let member = |number: usize| format!("{number:.<width$}").into_bytes();
        let mut set = Editor::<SortedSet>::default();
        assert!((0..len).all(|number| set.set(&member(number * 2), 1.5).is_none()));
        let members = sorted((0..len).map(|number| member(number * 2)));
        for _ in 0..50 {
            let (min, max) = (member(rng.usize(..len * 2)), member(rng.usize(..len * 2)));
            let bounds = (any_bound(&min[..], rng), any_bound(&max[..], rng));
            let found = set.view().range(set.view().ranks_by_member(bounds.0, bounds.1), Direction::Ascending);
            let expected = members.iter().filter(|member| RangeBounds::<[u8]>::contains(&bounds, &member[..]));
            assert!(found.map(|(member, _)| member).eq(expected));
            assert_eq!(set.view().rank(&min), members.binary_search(&min).ok());
        }
    }
}

#[test]
fn steps_that_no_sorted_set_wrote_are_refused() {
    let mut set = SortedSet::default();
    assert_eq!(set.replay(1, &[b"member", &f64::NAN.to_le_bytes()]), Err(Malformed));
    assert_eq!(set.replay(1, &[b"member", &[1; 9]]), Err(Malformed));
    assert_eq!(set.replay(2, &[&[0], &[1]]), Err(Malformed));
}
