//! The operations that a task, its handle and its runtime can ask of the engine.

use super::{Engine, exit};
use crate::TaskInfo;
use crate::task::exit::Origin;
use crate::task::{Header, Help, Owner, Stop, TaskRef, Withdrawal};

impl Owner for Engine {
    fn withdraw(&self, task: &Header, how: Stop) -> Withdrawal {
        self.decide(|m, fx| m.withdraw(task, how, fx))
    }

    fn run_inline(&self, task: &TaskRef, among: usize) -> Help {
        self.help_joiner(task, among)
    }

    fn note_dropped(&self) {
        self.decide(|m, _| m.lifecycle.unblock_termination(1));
    }

    fn start_timeout(&self, task: &TaskRef) {
        self.decide(|m, fx| {
            m.timer.add_timeout(task, fx);
            m.timer.on_start(task, m.core.now, fx);
        });
    }

    fn stop_timeout(&self, task: &TaskRef) {
        self.decide(|m, _| m.timer.remove(&task.header));
    }

    fn name(&self) -> &str {
        &self.shared.name
    }

    fn awaited_tasks(&self, origin: &Origin) -> Option<Vec<TaskInfo>> {
        self.decide(|m, _| m.awaited_tasks(origin))
    }

    fn paused_holds(&self, origin: &Origin) -> usize {
        self.machine.lock().paused_holds(origin)
    }

    fn give_up_on_interrupted(&self, origin: &Origin) -> Vec<TaskInfo> {
        self.decide(|m, _| exit::give_up_on_interrupted(origin, &m.core))
    }
}
