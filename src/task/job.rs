//! The two sorts of closure that a task can hold.

pub(crate) trait Job: Sized + Send + 'static {
    type Output: Send + 'static;
    type Closure: 'static;

    fn call(self) -> Called<Self>;
}

pub(crate) enum Called<J: Job> {
    Done(J::Output),
    Again(J),
}

pub(crate) struct Once<F>(pub(crate) F);

impl<F: FnOnce() -> T + Send + 'static, T: Send + 'static> Job for Once<F> {
    type Output = T;
    type Closure = F;

    fn call(self) -> Called<Self> {
        Called::Done((self.0)())
    }
}

pub(crate) struct Repeat<F>(pub(crate) F);

impl<F: FnMut() + Send + 'static> Job for Repeat<F> {
    type Output = ();
    type Closure = F;

    fn call(mut self) -> Called<Self> {
        (self.0)();
        Called::Again(self)
    }
}
