//! Tests sets against a `BTreeSet` as the model.

use std::collections::BTreeSet;

use super::*;
use crate::values::{Large, Set, View};

#[test]
fn a_set_and_its_replica_follow_a_model() {
    for (seed, universe) in [(1, 8), (2, 90), (3, 2000)] {
        let (mut set, mut replica, mut model) = (journaled::<Set>(), Set::default(), BTreeSet::new());
        for (step, (number, add)) in fill_and_drain(universe, &mut Rng::with_seed(seed)).into_iter().enumerate() {
            let member = name(number);
            assert_eq!(set.view().contains(&member), model.contains(&member));
            let changed = if add { set.add(&member) } else { set.remove(&member) };
            assert_eq!(changed, if add { model.insert(member) } else { model.remove(&member) });
            assert_eq!(catch_up(&mut replica, &mut set), changed);
            if step % universe == 0 {
                for view in [set.view(), View::Large(&replica), View::Large(&rebuilt(&replica))] {
                    assert!(sorted(view.iter()).into_iter().eq(&model));
                }
            }
        }
        assert!(is_packed(&set) && replica.should_delete_key());
    }
}

#[test]
fn a_small_set_of_integers_ascends_even_after_it_was_large() {
    let ascending = ["-9223372036854775808", "-100", "-21", "-12", "-3", "0", "7", "10", "99", "100"];
    let mut shuffled = ascending;
    Rng::with_seed(1).shuffle(&mut shuffled);
    let mut set = Editor::<Set>::default();
    assert!(shuffled.iter().all(|member| set.add(member.as_bytes())));
    assert!(set.view().iter().eq(ascending.map(str::as_bytes)));
    assert!(set.add(&[b'x'; 5000]) && !is_packed(&set) && set.remove(&[b'x'; 5000]));
    assert!(set.view().iter().eq(ascending.map(str::as_bytes)));
}

#[test]
fn a_pop_removes_what_it_showed_or_nothing() {
    let (mut set, mut replica) = (journaled::<Set>(), Set::default());
    let mut model: BTreeSet<_> = (0..600).map(name).collect();
    assert!(model.iter().all(|member| set.add(member)) && catch_up(&mut replica, &mut set));
    assert_eq!(set.pop(5, |_| Err("no room to reply")), Err("no room to reply"));
    assert!(!catch_up(&mut replica, &mut set));
    for (count, left) in [(1, 599), (9, 590), (570, 20), (3, 17), (99, 0)] {
        assert_eq!(set.pop(count, |member| model.remove(member).then_some(()).ok_or("not a member")), Ok(()));
        assert!(catch_up(&mut replica, &mut set) && model.len() == left);
        assert!([set.view(), View::Large(&replica)].iter().all(|view| sorted(view.iter()).into_iter().eq(&model)));
    }
}
