//! The closures that a task can hold: one that is called once, or a periodic task's.

/// Closures and results above this size are boxed at once, as in tokio. A debug build copies a value
/// to the stack in every function that it passes through.
const LARGE: usize = if cfg!(debug_assertions) { 2048 } else { 16384 };

pub(crate) const fn is_large<F, T>() -> bool {
    size_of::<F>() > LARGE || size_of::<T>() > LARGE
}

pub(crate) trait Job: Sized + Send + 'static {
    type Closure: 'static;
    type Output: 'static;
    /// The output, in the form in which the task's cell keeps it.
    type Stored: Send + 'static;

    fn call(self) -> Called<Self>;

    fn into_closure(self) -> Self::Closure;

    fn into_output(stored: Self::Stored) -> Self::Output;
}

pub(crate) enum Called<J: Job> {
    Done(J::Stored),
    Again(J),
}

pub(crate) struct Once<F>(pub(crate) F);

impl<F: FnOnce() -> T + Send + 'static, T: Send + 'static> Job for Once<F> {
    type Closure = F;
    type Output = T;
    type Stored = T;

    fn call(self) -> Called<Self> {
        Called::Done((self.0)())
    }

    fn into_closure(self) -> F {
        self.0
    }

    fn into_output(stored: T) -> T {
        stored
    }
}

/// `Once`, for a closure or result that `is_large`.
pub(crate) struct Large<F>(pub(crate) Box<F>);

impl<F: FnOnce() -> T + Send + 'static, T: Send + 'static> Job for Large<F> {
    type Closure = F;
    type Output = T;
    type Stored = Box<T>;

    fn call(self) -> Called<Self> {
        Called::Done(Box::new((self.0)()))
    }

    fn into_closure(self) -> F {
        *self.0
    }

    fn into_output(stored: Box<T>) -> T {
        *stored
    }
}

/// Always boxed, since the closure moves in and out of its cell for every run.
pub(crate) struct Repeat<F>(pub(crate) Box<F>);

impl<F: FnMut() + Send + 'static> Job for Repeat<F> {
    type Closure = F;
    type Output = ();
    type Stored = ();

    fn call(mut self) -> Called<Self> {
        (self.0)();
        Called::Again(self)
    }

    fn into_closure(self) -> F {
        *self.0
    }

    fn into_output((): ()) {}
}
