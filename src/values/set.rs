//! Sets: members without values. A packed set is sorted so that integers ascend, which Redis clients often assume.

use std::cmp::Ordering;

use super::entry::Entry;
use super::keyed::{Keyed, REMOVE, STORE, distinct_ranks, save_element};
use super::pages::{Output, SharedStore};
use super::table::Table;
use super::{Collection, Editor, Form, Journal, Kind, Large, Malformed, Paged, Sizes, packed};

#[derive(Clone, Default)]
pub struct Set(Table);

impl Editor<Set> {
    /// Returns whether the member is new.
    pub fn add(&mut self, member: &[u8]) -> bool {
        let added = match &mut self.form {
            Form::Packed(bytes) => add_packed(bytes, member),
            Form::Large(large) => {
                let may_add =
                    self.journal.save(|log| large.0.get(member).is_some() || save_element::<Set>(log, member, None));
                (!may_add).then_some(false)
            }
        };
        let added = added.unwrap_or_else(|| self.make_large().add(member));
        if added {
            self.journal.record(STORE, &[member]);
            self.journal.replicate(|out| out.merge(b"SADD", &[], &[member], &[]));
        }
        added
    }

    /// Removes up to `count` random members. `visit` sees all of them first, and if it fails none is removed.
    pub fn pop<E>(&mut self, count: usize, visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut ranks = Vec::with_capacity(count.min(self.view().len()));
        ranks.extend(distinct_ranks(self.view().len(), count));
        ranks.iter().filter_map(|&rank| self.view().entries().nth(rank)).map(Set::element).try_for_each(visit)?;
        // Remove the highest rank first, so that the remaining ranks stay valid.
        ranks.sort_unstable();
        for rank in ranks.into_iter().rev() {
            match &mut self.form {
                Form::Packed(bytes) => {
                    record_removal(&mut self.journal, packed::entries(bytes).nth(rank).map(Set::element));
                    packed::remove_ranks(bytes, rank..rank + 1);
                }
                Form::Large(large) => {
                    let member = large.0.iter().nth(rank).map(Set::element);
                    if !self.journal.save(|log| log.push(STORE, member.as_slice())) {
                        break;
                    }
                    record_removal(&mut self.journal, member);
                    large.0.remove_at(rank);
                }
            }
        }
        self.pack_if_small();
        Ok(())
    }
}

fn record_removal(journal: &mut Journal, member: Option<&[u8]>) {
    journal.record(REMOVE, member.as_slice());
    journal.replicate(|out| out.merge(Set::REMOVE_COMMAND, &[], member.as_slice(), &[]));
}

/// Returns whether `member` was new, or `None` if the set would outgrow its packed form.
fn add_packed(bytes: &mut Vec<u8>, member: &[u8]) -> Option<bool> {
    let next = packed::find(bytes, |entry| numeric_order(entry.key, member).is_ge());
    if next.as_ref().is_some_and(|(_, entry)| entry.has_key(member)) {
        return Some(false);
    }
    let next = next.map(|(span, _)| span);
    packed::insert(bytes, next, Entry { key: member, value: &[] }).then_some(true)
}

/// Orders any two strings without parsing them, in such a way that integers are in numeric order.
#[inline]
fn numeric_order(left: &[u8], right: &[u8]) -> Ordering {
    let magnitude = || left.len().cmp(&right.len()).then_with(|| left.iter().cmp(right));
    match (left.starts_with(b"-"), right.starts_with(b"-")) {
        (false, false) => magnitude(),
        (true, true) => magnitude().reverse(),
        (left_negative, right_negative) => right_negative.cmp(&left_negative),
    }
}

impl Set {
    fn add(&mut self, member: &[u8]) -> bool {
        self.0.store(Entry { key: member, value: &[] })
    }
}

impl Collection for Set {
    const KIND: Kind = Kind::Set;

    fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Set> {
        Table::decode(input, store).map(Set)
    }
}

impl Keyed for Set {
    const HAS_VALUES: bool = false;
    const REMOVE_COMMAND: &[u8] = b"SREM";

    type Element<'a> = &'a [u8];

    fn element(entry: Entry<'_>) -> &[u8] {
        entry.key
    }

    fn table(&self) -> &Table {
        &self.0
    }

    fn unpack(packed: &[u8]) -> Self {
        Set(Table::unpack(packed))
    }

    fn pack(&self) -> Vec<u8> {
        let mut entries: Vec<Entry> = self.0.iter().collect();
        entries.sort_unstable_by(|left, right| numeric_order(left.key, right.key));
        packed::pack(entries.into_iter())
    }

    fn remove_key(&mut self, member: &[u8]) -> bool {
        self.0.remove(member, |_| {})
    }
}

impl Large for Set {
    fn footprint(&self) -> usize {
        self.0.footprint()
    }

    #[inline]
    fn sizes(&self) -> Sizes {
        self.0.sizes()
    }

    fn should_delete_key(&self) -> bool {
        self.0.len() == 0
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged)) {
        visit(self.0.paged());
    }

    fn encode(&self, out: Output) {
        self.0.encode(out);
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        match (operation, fields) {
            (STORE, &[member]) if self.add(member) => Ok(()),
            (REMOVE, &[member]) if self.remove_key(member) => Ok(()),
            _ => Err(Malformed),
        }
    }
}
