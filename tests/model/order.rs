//! The order of the backlog and of the waiting tasks: by class, priority and arrival.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::model::Job;

fn rank(job: &Job) -> i32 {
    2 * job.priority - i32::from(job.is_behind)
}

/// Each task that overtakes brings one of the overtaken forward, so that none starves.
fn push_to_class(list: &mut Vec<Job>, job: Job) {
    let is_behind = job.follows && (list.len() > 1 || list.iter().any(|other| rank(other) != 0));
    list.push(Job { is_behind, ..job });
    let first_behind =
        list.iter().position(|other| other.is_behind && other.priority == job.priority);
    if let Some(index) = first_behind.filter(|_| !is_behind) {
        let forward = Job { is_behind: false, ..list.remove(index) };
        list.push(forward);
    }
    list.sort_by_key(|job| -rank(job));
}

/// A task overtakes only within its class. With `by_kind` each kind is a class.
pub fn push(list: &mut Vec<Job>, job: Job, by_kind: bool) {
    let (mut class, others) = list.iter().partition(|other| !by_kind || other.kind == job.kind);
    push_to_class(&mut class, job);
    *list = [class, others].concat();
    merge_classes(list, by_kind);
}

/// Interleaves the classes by the priority, and then the arrival, of each one's first task.
pub fn merge_classes(list: &mut Vec<Job>, by_kind: bool) {
    let mut classes = BTreeMap::<_, Vec<Job>>::new();
    for job in list.drain(..) {
        classes.entry(by_kind.then_some(job.kind)).or_default().push(job);
    }
    let order = |class: &&mut Vec<Job>| (Reverse(class[0].priority), class[0].arrived);
    while let Some(class) = classes.values_mut().filter(|c| !c.is_empty()).min_by_key(order) {
        list.push(class.remove(0));
    }
}

/// Changes the classes. Each keeps the order that its tasks had, and none of them can be overtaken.
pub fn regroup(list: &mut Vec<Job>, by_kind: bool) {
    list.iter_mut().for_each(|job| job.is_behind = false);
    merge_classes(list, by_kind);
}
