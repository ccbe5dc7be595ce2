//! A `List` against a plain `Vec` of the same tasks.

use super::{Entry, List, Search};
use crate::engine::testing::pool_shared;
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Once, Options, Place, TaskRef, new_cell};

fn new_entry(is_match: bool) -> Entry {
    let header = Header::new::<()>(pool_shared(), Options::here(), || Moment(0));
    header.set(Flag::Accepted, !is_match);
    Entry::new(new_cell(header, Once(|| ())), Moment(0))
}

fn position(task: &TaskRef) -> u64 {
    task.header.place().position()
}

#[test]
fn a_list_with_holes_and_remembered_searches_answers_like_a_vec() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut list = List::new(Place::Queued);
    let mut plain: Vec<TaskRef> = Vec::new();
    for _ in 0..20_000 {
        let entry = new_entry(random.u8(..6) == 0);
        let task = entry.task.clone();
        let index = random.usize(..40);
        match random.u8(..10) {
            0..4 if index < plain.len() => drop(list.remove(position(&plain.remove(index)))),
            4 if index < plain.len() => {
                list.replace(position(&plain[index]), entry);
                plain[index] = task;
            }
            5 | 6 if !plain.is_empty() => {
                assert_eq!(list.pop().unwrap().task.header.id, plain.remove(0).header.id);
            }
            7 => {
                list.push_front(entry);
                plain.insert(0, task);
            }
            _ => {
                list.push(entry);
                plain.push(task);
            }
        }

        let id = |task: &TaskRef| task.header.id;
        assert!(list.tasks().map(id).eq(plain.iter().map(id)));
        assert_eq!(list.last().map(|entry| id(&entry.task)), plain.last().map(id));
        let skip = random.usize(..4);
        let expected = plain.iter().skip(skip).find(|task| !task.header.has(Flag::Accepted));
        let found = list.find(Search::Unaccepted, skip);
        assert_eq!(found.map(|entry| id(&entry.task)), expected.map(id));
        if let Some(task) = plain.get(index) {
            let count = random.usize(..40);
            assert_eq!(list.is_within(count, position(task)), index < count);
        }
    }
}
