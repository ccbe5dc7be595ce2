//! Many tasks at once: `invoke_all`, `invoke_any`, `map` and `TaskSet`.

mod invoking;
mod mapping;
mod task_set;
