//! The nodes of a tree, and how they split and merge.

use std::cmp::Ordering;

use super::leaf::Leaf;
use super::{Probe, SortKey};
use crate::values::BLOCK;
use crate::values::entry::Entry;

/// A branch splits when its children fill one block.
const FANOUT: usize = 128;
const _: () = assert!(FANOUT * size_of::<Node>() <= BLOCK);

/// A full leaf moves entries to a neighbour that uses no more than this, which keeps leaves four fifths full.
const MAX_USED_TO_SHARE: usize = BLOCK * 13 / 16;

#[derive(Clone)]
pub enum Node {
    Leaf(Leaf),
    Branch(Box<Branch>),
}

/// Parallel vectors that hold each child's first sort key, its number of entries, and the child. No child is empty.
#[derive(Clone, Default)]
pub struct Branch {
    pub first_keys: Vec<SortKey>,
    pub counts: Vec<usize>,
    pub children: Vec<Node>,
}

/// How a full leaf may make room: by moving entries to a neighbour if one has space, or only by splitting.
#[derive(Clone, Copy, PartialEq)]
pub enum Overflow {
    ShareOrSplit,
    Split,
}

impl Node {
    fn first_sort_key(&self) -> SortKey {
        match self {
            Node::Leaf(leaf) => leaf.sort_key(0),
            Node::Branch(branch) => branch.first_keys[0],
        }
    }

    fn first_entry(&self) -> Entry<'_> {
        match self {
            Node::Leaf(leaf) => leaf.entry(0),
            Node::Branch(branch) => branch.children[0].first_entry(),
        }
    }

    fn count(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.len(),
            Node::Branch(branch) => branch.counts.iter().sum(),
        }
    }

    /// How full the node is, on a scale from 0 to `BLOCK`.
    fn fill(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.used(),
            Node::Branch(branch) => branch.children.len() * (BLOCK / FANOUT),
        }
    }

    /// Moves the upper half to a new node.
    fn split(&mut self) -> Node {
        match self {
            Node::Leaf(leaf) => {
                let mut next = Leaf::default();
                leaf.rebalance(&mut next);
                Node::Leaf(next)
            }
            Node::Branch(branch) => Node::Branch(Box::new(Branch {
                first_keys: branch.first_keys.split_off(FANOUT / 2),
                counts: branch.counts.split_off(FANOUT / 2),
                children: branch.children.split_off(FANOUT / 2),
            })),
        }
    }

    fn merge(&mut self, next: Node) {
        match (self, next) {
            (Node::Leaf(leaf), Node::Leaf(next)) => leaf.merge(next),
            (Node::Branch(branch), Node::Branch(next)) => {
                branch.first_keys.extend(next.first_keys);
                branch.counts.extend(next.counts);
                branch.children.extend(next.children);
            }
            _ => unreachable!("all leaves are equally deep"),
        }
    }

    /// Makes room in the leaf that `path` leads to, and returns whether this node must split in turn.
    pub fn make_room(&mut self, path: &[u8], overflow: Overflow, leaves: &mut usize) -> bool {
        let Node::Branch(branch) = self else { return true };
        let index = usize::from(path[0]);
        if branch.children[index].make_room(&path[1..], overflow, leaves)
            && !(overflow == Overflow::ShareOrSplit && branch.share_with_neighbour(index))
        {
            branch.split_child(index, leaves);
        }
        branch.children.len() >= FANOUT
    }

    /// Removes an entry from the leaf that `path` leads to, and returns its size.
    pub fn remove(&mut self, path: &[u8], slot: usize, leaves: &mut usize) -> usize {
        let branch = match self {
            Node::Leaf(leaf) => return leaf.remove(slot),
            Node::Branch(branch) => branch,
        };
        let index = usize::from(path[0]);
        let size = branch.children[index].remove(&path[1..], slot, leaves);
        branch.counts[index] -= 1;
        if branch.counts[index] == 0 {
            branch.take_child(index, leaves);
        } else {
            if slot == 0 {
                branch.first_keys[index] = branch.children[index].first_sort_key();
            }
            branch.merge_if_sparse(index, leaves);
        }
        size
    }
}

impl Branch {
    /// Splits the old root, and returns a branch over its two halves.
    pub fn new_root(root: Node, leaves: &mut usize) -> Branch {
        let mut branch = Branch::default();
        branch.add_child(0, root);
        branch.split_child(0, leaves);
        branch
    }

    /// The index of the last child that does not begin after `probe`, or 0 if they all do.
    #[inline]
    pub fn child_for(&self, probe: &Probe<impl Fn(Entry) -> Ordering>) -> usize {
        let mut after = self.first_keys.partition_point(|&first| first < probe.sort_key);
        if self.first_keys.get(after) == Some(&probe.sort_key) {
            let tied = self.first_keys[after..].partition_point(|&first| first == probe.sort_key);
            after += self.children[after..after + tied]
                .partition_point(|child| (probe.tie_break)(child.first_entry()).is_le());
        }
        after.saturating_sub(1)
    }

    /// Returns the child that holds `rank`, and the rank within it. The rank past the end belongs to the last child.
    #[inline]
    pub fn child_at(&self, mut rank: usize) -> (usize, usize) {
        let mut index = 0;
        while index + 1 < self.counts.len() && rank >= self.counts[index] {
            rank -= self.counts[index];
            index += 1;
        }
        (index, rank)
    }

    fn add_child(&mut self, index: usize, child: Node) {
        self.first_keys.insert(index, child.first_sort_key());
        self.counts.insert(index, child.count());
        self.children.insert(index, child);
    }

    fn take_child(&mut self, index: usize, leaves: &mut usize) -> Node {
        *leaves -= usize::from(matches!(self.children[index], Node::Leaf(_)));
        self.first_keys.remove(index);
        self.counts.remove(index);
        self.children.remove(index)
    }

    fn split_child(&mut self, index: usize, leaves: &mut usize) {
        let next = self.children[index].split();
        *leaves += usize::from(matches!(next, Node::Leaf(_)));
        self.add_child(index + 1, next);
        self.counts[index] -= self.counts[index + 1];
    }

    fn emptier_neighbour(&self, index: usize) -> Option<usize> {
        let neighbours = [index.wrapping_sub(1), index + 1].into_iter().filter(|&other| other < self.children.len());
        neighbours.min_by_key(|&other| self.children[other].fill())
    }

    /// Rebalances a leaf with a neighbour. Returns false if no neighbour has room, or if the child is not a leaf.
    fn share_with_neighbour(&mut self, index: usize) -> bool {
        let has_room = |&other: &usize| self.children[other].fill() <= MAX_USED_TO_SHARE;
        let Some(other) = self.emptier_neighbour(index).filter(has_room) else { return false };
        let left = index.min(other);
        let [Node::Leaf(leaf), Node::Leaf(next), ..] = &mut self.children[left..] else { return false };
        leaf.rebalance(next);
        (self.counts[left], self.counts[left + 1]) = (leaf.len(), next.len());
        self.first_keys[left + 1] = next.sort_key(0);
        true
    }

    fn merge_if_sparse(&mut self, index: usize, leaves: &mut usize) {
        let fill = self.children[index].fill();
        if fill > BLOCK / 2 {
            return;
        }
        let fits = |&other: &usize| fill + self.children[other].fill() <= BLOCK * 3 / 4;
        if let Some(other) = self.emptier_neighbour(index).filter(fits) {
            let left = index.min(other);
            self.counts[left] += self.counts[left + 1];
            let next = self.take_child(left + 1, leaves);
            self.children[left].merge(next);
        }
    }
}
