//! Lanes: a limit on how many tasks of one key are in the pool at once.
//!
//! A task of a lane needs one of the lane's *slots* to be among the waiters, in the backlog or
//! running. **No task waits for a slot while a slot is free**, so a leaving task's slot goes
//! straight to its *successor*, the next task of the lane. The pool has accepted the first tasks
//! that wait for a slot, up to the lane's capacity. Behind those is the *overflow*: calls of `run`
//! that are not accepted yet.
//!
//! An accepted successor also inherits the leaving task's share of the pool's capacity. **A lane
//! accepts no more tasks while any caller waits for capacity**, so there is always capacity to
//! inherit. Instead the overflow joins the back of the waiters, one task for each slot that comes
//! free.
//!
//! A key is *busy* if it has other tasks in the pool, and *quiet* if not. Busy keys could keep all
//! the capacity by passing it from task to task. So before a successor inherits capacity, one
//! waiter with a quiet key is admitted, even though that exceeds the capacity.
//!
//! For example, take a pool with room for one task, and a key with one slot. A1 runs, and A2 and A3
//! wait in the lane, accepted. A caller of `run` brings B1, which becomes a waiter. From then on,
//! A4 can only join the overflow. When A1 ends, B1 is admitted first because its key is quiet, and
//! A2 takes A1's slot and capacity.
//!
//! `slots` has those rules, `table` has the lanes that are in use, and `lane` is one of them.

mod lane;
mod slots;
mod table;

pub(super) use table::Lanes;
