//! Changing a tree: editing, adding and removing blocks, and splitting and merging the branches above them.
//!
//! Nothing here reads from disk, except to find the two ends of a range. A cold neighbour is simply left alone.

use std::mem;
use std::ops::Range;

use super::node::{Branch, Child, FANOUT, Node};
use super::{Block, Path, Tree};
use crate::values::{End, pages};

/// How a change to the structure has altered the tree's totals.
#[derive(Default)]
struct Change {
    removed_size: usize,
    removed_unwritten: usize,
    dirtied: usize,
    freed: usize,
    allocated: usize,
}

impl Change {
    fn drop_child<B: Block>(&mut self, child: Child<B>) {
        let totals = child.totals();
        self.removed_size += totals.size;
        self.removed_unwritten += totals.unwritten;
        self.freed += totals.footprint;
    }

    /// Runs `change`, which may make the vectors of `branch` grow.
    fn measure<B: Block>(&mut self, branch: &mut Branch<B>, change: impl FnOnce(&mut Branch<B>)) {
        self.freed += branch.footprint();
        change(branch);
        self.allocated += branch.footprint();
    }
}

impl<B: Block> Tree<B> {
    /// Changes the block at `path`. If that leaves it empty, it is removed.
    #[inline(always)]
    pub fn edit<T>(&mut self, path: Path, edit: impl FnOnce(&mut B) -> T) -> T {
        self.edit_expecting(path, 0, edit)
    }

    /// As `edit`, which is faster if the block does gain as many elements as `expected`.
    #[inline(always)]
    pub fn edit_expecting<T>(&mut self, path: Path, expected: isize, edit: impl FnOnce(&mut B) -> T) -> T {
        self.edit_chosen(|depth, _| path.0[depth].into(), expected, edit)
    }

    /// As `edit_expecting`, for the block at one `end`. Returns `None` after a fault.
    #[inline(always)]
    pub fn edit_end<T>(&mut self, end: End, expected: isize, edit: impl FnOnce(&mut B) -> T) -> Option<T> {
        let is_ready = !self.is_partial() || self.at_end(end).is_some();
        is_ready.then(|| self.edit_chosen(|_, children| end.index_in(children), expected, edit))
    }

    /// `choose` gets each branch's depth and its number of children. The counts are changed on the way down.
    #[inline(always)]
    fn edit_chosen<T>(
        &mut self,
        choose: impl Fn(usize, usize) -> usize,
        expected: isize,
        edit: impl FnOnce(&mut B) -> T,
    ) -> T {
        pages::note_change();
        let (mut node, mut path, mut depth) = (&mut self.root, Path::default(), 0);
        let block = loop {
            match node {
                Node::Block(block) => break block,
                Node::Branch(branch) => {
                    let index = choose(depth, branch.children.len());
                    (path.0[depth], depth) = (index as u8, depth + 1);
                    branch.counts[index] = branch.counts[index].wrapping_add_signed(expected);
                    node = branch.children[index].make_dirty(&mut self.unwritten);
                }
            }
        };
        let first_key = |block: &B| (block.len() > 0).then(|| block.first_key());
        let (before, old_key) = ((block.len(), block.weight(), block.footprint()), first_key(block));
        let result = edit(block);
        let (after, new_key) = ((block.len(), block.weight(), block.footprint()), first_key(block));
        self.account(before, after);
        match (new_key, after.0.wrapping_sub(before.0.wrapping_add_signed(expected))) {
            (None, _) => self.repair(path),
            (Some(_), 0) if new_key == old_key => {}
            (Some(key), unexpected) => self.update_summaries(path, unexpected, key),
        }
        result
    }

    /// Changes the dirty block at `path` together with a neighbour in memory, and tells whether there was one.
    /// `rate` refuses a neighbour with `None`, and the lowest rating wins. `edit` gets the two in their order.
    pub fn edit_with_neighbour(
        &mut self,
        path: Path,
        rate: impl Fn(&B) -> Option<usize>,
        edit: impl FnOnce(&mut B, &mut B),
    ) -> bool {
        let Some(depth) = usize::from(self.root.height()).checked_sub(1) else { return false };
        let mut node = &mut self.root;
        for &index in &path.0[..depth] {
            node = branch_of(node).children[usize::from(index)].node_mut();
        }
        let (children, index) = (&mut branch_of(node).children, usize::from(path.0[depth]));
        let rated = |other: usize| Some((rate(children.get(other)?.block()?)?, other));
        let Some((_, other)) = [index.wrapping_sub(1), index + 1].into_iter().filter_map(rated).min() else {
            return false;
        };
        let first = index.min(other);
        let pair = children.get_disjoint_mut([first, first + 1]).expect("both children exist");
        let [Node::Block(left), Node::Block(right)] = pair.map(|child| child.make_dirty(&mut self.unwritten)) else {
            unreachable!("all blocks are equally deep")
        };
        let totals = |a: &B, b: &B| (a.len() + b.len(), a.weight() + b.weight(), a.footprint() + b.footprint());
        let before = totals(left, right);
        edit(left, right);
        let after = totals(left, right);
        branch_of(node).recount(other);
        self.account(before, after);
        self.repair(path);
        true
    }

    /// Adds a block, which must not be empty, on one `side` of the block at `path`.
    pub fn insert(&mut self, path: Path, side: End, block: B) {
        if self.len == 0 {
            return self.edit(path, |empty| *empty = block);
        }
        let is_at_end = self.rank(path) + side.choose(0, self.block_to_read(path).len()) == side.choose(0, self.len);
        let (mut change, end) = (Change::default(), is_at_end.then_some(side));
        pages::note_change();
        self.account((0, 0, 0), (block.len(), block.weight(), block.footprint()));
        let overflow = match &mut self.root {
            Node::Block(_) => Some((Node::Block(block), side)),
            Node::Branch(root) => root.add(&path.0, (side, end), block, &mut change).map(|next| (next, End::Back)),
        };
        if let Some((node, side)) = overflow {
            let empty = Node::Branch(Box::new(Branch::with_capacity(node.height() + 1, 2)));
            let old = mem::replace(&mut self.root, empty);
            let root = branch_of(&mut self.root);
            root.insert(0, old);
            root.insert(side.insert_index(1), node);
            change.allocated += root.footprint();
        }
        self.apply(change);
    }

    /// Removes the elements at `ranks`, which must exist. The blocks that lie wholly within them are not read, and
    /// `cut` removes the given ranks from any other block. Returns false after a fault.
    pub fn remove_range(&mut self, ranks: Range<usize>, mut cut: impl FnMut(&mut B, Range<usize>)) -> bool {
        let Some(last) = ranks.clone().last() else { return true };
        // At an end of the tree there is nothing to keep, so the block there need not be read.
        let back =
            if ranks.end < self.len { self.locate(last).map(|(path, _, at)| Some((path, at))) } else { Some(None) };
        let front = if ranks.start > 0 { self.locate(ranks.start).map(|(.., at)| at) } else { Some(0) };
        let Some((back, kept_in_front)) = back.zip(front) else { return false };
        let mut left = ranks.len();
        if let Some((path, within)) = back {
            let own = (within + 1).saturating_sub(left)..within + 1;
            left -= own.len();
            self.edit(path, |block| cut(block, own));
        }
        if left > 0 && kept_in_front > 0 {
            let (path, block, within) = self.locate(ranks.start).expect("the block was just read");
            let own = within..block.len();
            left -= own.len();
            self.edit(path, |block| cut(block, own));
        }
        if left > 0 {
            self.remove_blocks(ranks.start..ranks.start + left);
        }
        true
    }

    /// `ranks` must begin and end between blocks. The branches that hold both kept and removed blocks must be in memory.
    fn remove_blocks(&mut self, ranks: Range<usize>) {
        pages::note_change();
        if ranks.len() == self.len {
            *self = Tree { pager: self.pager.take(), ..Tree::default() };
            return;
        }
        let mut change = Change::default();
        self.len -= ranks.len();
        branch_of(&mut self.root).remove_blocks(ranks, &mut change);
        self.apply(change);
    }

    fn block_to_read(&self, path: Path) -> &B {
        let mut indexes = path.0.into_iter();
        self.find(|_| indexes.next().unwrap_or_default().into()).expect("the block is in memory").1
    }

    /// Takes the length, size and footprint of some dirty blocks, before and after a change.
    #[inline]
    fn account(&mut self, before: (usize, usize, usize), after: (usize, usize, usize)) {
        self.len = self.len + after.0 - before.0;
        self.size = (self.size + after.1).saturating_sub(before.1);
        self.unwritten = self.unwritten + after.1 - before.1;
        self.resize(before.2, after.2);
    }

    /// For a block that has gained so many elements, which wraps around for a loss, and now begins with `first_key`.
    #[inline(never)]
    fn update_summaries(&mut self, path: Path, gained: usize, first_key: B::Key) {
        let (mut node, mut depth) = (&mut self.root, 0);
        while let Node::Branch(branch) = node {
            let (index, below) = (usize::from(path.0[depth]), usize::from(branch.height) - 1);
            branch.counts[index] = branch.counts[index].wrapping_add(gained);
            if size_of::<B::Key>() > 0 && path.0[depth + 1..][..below].iter().all(|&index| index == 0) {
                branch.first_keys[index] = first_key;
            }
            (node, depth) = (branch.children[index].node_mut(), depth + 1);
        }
    }

    /// Counts the dirty nodes along `path` anew, and removes or merges those that are left with too little.
    #[inline(never)]
    fn repair(&mut self, path: Path) {
        let mut change = Change::default();
        if let Node::Branch(root) = &mut self.root {
            root.repair(&path.0, &mut change);
        }
        self.apply(change);
    }

    /// Also does away with a root that has only one child, or none.
    fn apply(&mut self, mut change: Change) {
        while let Node::Branch(root) = &mut self.root
            && root.children.len() <= 1
            && root.children.iter().all(|child| child.node.get().is_some())
        {
            change.freed += root.footprint();
            self.root = match root.children.pop() {
                Some(mut only) => {
                    change.freed += only.fence_footprint();
                    only.make_dirty(&mut change.dirtied);
                    only.node.into_inner().expect("it is in memory")
                }
                None => {
                    let empty = B::default();
                    (change.allocated, change.dirtied) =
                        (change.allocated + empty.footprint(), change.dirtied + empty.weight());
                    self.size += empty.weight();
                    Node::Block(empty)
                }
            };
        }
        self.size = self.size.saturating_sub(change.removed_size);
        self.unwritten = self.unwritten + change.dirtied - change.removed_unwritten;
        self.resize(change.freed, change.allocated);
    }
}

fn branch_of<B: Block>(node: &mut Node<B>) -> &mut Branch<B> {
    match node {
        Node::Branch(branch) => branch,
        Node::Block(_) => unreachable!("the height says that this is a branch"),
    }
}

impl<B: Block> Branch<B> {
    /// Adds `block` on one side of the block at `path`, which may be at an end of the tree. If this branch fills up,
    /// it returns the later part of itself.
    fn add(&mut self, path: &[u8], place: (End, Option<End>), block: B, change: &mut Change) -> Option<Node<B>> {
        let (index, (side, end)) = (usize::from(path[0]), place);
        if self.height == 1 {
            change.measure(self, |branch| branch.insert(index + side.insert_index(1), Node::Block(block)));
        } else {
            let child = branch_of(self.children[index].make_dirty(&mut change.dirtied));
            let next = child.add(&path[1..], place, block, change);
            self.recount(index);
            change.measure(self, |branch| next.into_iter().for_each(|next| branch.insert(index + 1, next)));
        }
        (self.children.len() >= FANOUT).then(|| {
            let mut next = Branch::with_capacity(self.height, 0);
            self.move_to(self.split_point(end), &mut next);
            change.allocated += next.footprint();
            Node::Branch(Box::new(next))
        })
    }

    fn repair(&mut self, path: &[u8], change: &mut Change) {
        let index = usize::from(path[0]);
        if let Node::Branch(child) = self.children[index].node_mut() {
            child.repair(&path[1..], change);
        }
        self.recount(index);
        self.merge_if_sparse(index, change);
        while let Some(empty) = self.counts.iter().position(|&count| count == 0) {
            change.drop_child(self.remove(empty));
        }
    }

    /// Moves the children of one branch into its neighbour, if both are in memory and are under half full together.
    fn merge_if_sparse(&mut self, index: usize, change: &mut Change) {
        let width = |index: usize| match self.children.get(index)?.node.get()? {
            Node::Branch(branch) => Some(branch.children.len()),
            Node::Block(_) => None,
        };
        let fits =
            |&first: &usize| width(first).zip(width(first.wrapping_add(1))).is_some_and(|(a, b)| a + b < FANOUT / 2);
        let Some(first) = [index.wrapping_sub(1), index].into_iter().find(fits) else { return };
        let pair = self.children.get_disjoint_mut([first, first + 1]).expect("both children exist");
        let [left, right] = pair.map(|child| branch_of(child.make_dirty(&mut change.dirtied)));
        change.measure(left, |left| right.move_to(0, left));
        self.recount(first);
        self.recount(first + 1);
    }

    fn remove_blocks(&mut self, ranks: Range<usize>, change: &mut Change) {
        let (mut index, mut start) = (0, 0);
        while index < self.children.len() && start < ranks.end {
            let count = self.counts[index];
            let own = ranks.start.saturating_sub(start)..count.min(ranks.end - start);
            start += count;
            if own.len() == count {
                change.drop_child(self.remove(index));
                continue;
            } else if !own.is_empty() {
                branch_of(self.children[index].make_dirty(&mut change.dirtied)).remove_blocks(own, change);
                self.recount(index);
            }
            index += 1;
        }
    }
}
