//! The settings of the pools that share the process's CPU limit: each runtime's pool, and the default
//! global pool. They come from `task::configure` and the environment.

use std::env;
use std::num::NonZero;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use super::make::like_tokio;
use super::{ThreadPool, runtime};
use crate::config::{not_for_runtime, pool_exists};
use crate::engine::{AutoLimit, Engine, Setup};
use crate::sys::contain::{contain, drop_contained, log};
use crate::task::exit::Origin;
use crate::{Builder, Config, ConfigError, Growth};

const VARIABLE: &str = "SURGEPOOL_CPU_LIMIT";
/// The least stack of a runtime's pool. Programs often raise tokio's 2 MiB to this.
const STACK_SIZE: usize = 8 << 20;

type Shape = dyn Fn(Builder) -> Builder + Send + Sync;

/// Shapes every runtime's [own pool](ThreadPool::current) that is made from now on: its name, hooks,
/// limits and other settings. Call it at the start of `main`, because a runtime's pool is made by
/// its first call. A later `configure` replaces this one.
///
/// `f` gets a builder with that pool's defaults. It is called once now, to check the result, and then
/// for each pool, so it must not itself use a runtime's pool.
///
/// - A [`cpu_limit`](Builder::cpu_limit) fixes the one limit that those pools and the default
///   [`global`](crate::global) pool share, from now on. The `SURGEPOOL_CPU_LIMIT` variable
///   [overrides it](crate::guide::cpu_limit#turning-it-off).
/// - The pool starts its own threads. So `max_threads`, `stack_size`, `thread_factory` and the thread
///   hooks take the place of the runtime's settings for its blocking threads.
///
/// ```
/// use std::time::Duration;
///
/// surgepool::task::configure(|pool| {
///     pool.name("api").on_stuck_task(Duration::from_secs(5), |task| eprintln!("stuck: {task}"))
/// })?;
/// # Ok::<(), surgepool::ConfigError>(())
/// ```
///
/// # Errors
///
/// As for [`Builder::build`], if `f` lets scheduled tasks run after shutdown, or if the caller is in
/// a runtime whose pool exists already. Nothing changes then.
pub fn configure(
    f: impl Fn(Builder) -> Builder + Send + Sync + 'static,
) -> Result<(), ConfigError> {
    let (config, setup) = shaped(&f)?;
    if runtime::has_pool() {
        return Err(pool_exists());
    }
    let fixed = config.cpu_limit.filter(|_| setup.auto_limit.is_none());
    let mut shape = shape();
    let old = shape.replace(Arc::new(f));
    if !matches!(switch(), Ok(Some(_))) {
        AutoLimit::process_wide().fix(fixed);
    }
    drop(shape);
    drop_contained(old);
    Ok(())
}

fn shape() -> MutexGuard<'static, Option<Arc<Shape>>> {
    static SHAPE: Mutex<Option<Arc<Shape>>> = Mutex::new(None);
    SHAPE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn defaults() -> Builder {
    like_tokio().growth(Growth::Eager).profile(true).auto_limit(AutoLimit::process_wide())
}

/// The checked settings of a runtime's pool.
fn shaped(shape: &Shape) -> Result<(Config, Setup), ConfigError> {
    let asked = env::var("RUST_MIN_STACK").ok().and_then(|bytes| bytes.trim().parse().ok());
    let stack_size = STACK_SIZE.max(asked.unwrap_or(0));
    let builder = defaults().name("runtime").stack_size(stack_size);
    let (config, setup) = shape(builder).checked()?;
    if setup.delayed_after_shutdown == Some(true) {
        return Err(not_for_runtime("run_delayed_after_shutdown"));
    }
    if setup.periodic_after_shutdown {
        return Err(not_for_runtime("run_periodic_after_shutdown"));
    }
    Ok((config, setup))
}

pub(super) fn runtime_pool(origin: &Arc<Origin>) -> ThreadPool {
    // `configure` has checked the user's function, but it may not give the same result each time.
    let shape = shape().clone();
    let settings =
        shape.and_then(|shape| contain("the function given to configure", || shaped(&*shape)));
    let settings = settings.and_then(|settings| {
        settings.inspect_err(|error| log!(error, %error, "configure is ignored for a pool")).ok()
    });
    let (config, setup) =
        settings.unwrap_or_else(|| shaped(&|builder| builder).expect("the defaults are valid"));
    build(config, Setup { runtime: Some(Arc::clone(origin)), hold_paused_clock: true, ..setup })
}

pub(super) fn global_pool() -> ThreadPool {
    let (config, setup) = defaults().checked().expect("the defaults are valid");
    build(config, setup)
}

/// Builds a pool that shares the process's limit, unless its settings or the environment turn that
/// limit off.
fn build(mut config: Config, setup: Setup) -> ThreadPool {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    // Not logged from `configure`, which may come before the program has a subscriber.
    if let Some(value) = switch().as_ref().err().filter(|_| !HAS_WARNED.swap(true, Relaxed)) {
        log!(
            warn,
            "{VARIABLE} is ignored: it is {value:?}, but must be off, auto or a number from 1"
        );
    }
    let is_on = switch().clone().ok().flatten().unwrap_or(config.cpu_limit.is_some());
    let limit = AutoLimit::process_wide();
    config.cpu_limit = is_on.then(|| limit.get());
    ThreadPool::from_engine(Engine::new(config, Setup { auto_limit: Some(limit), ..setup }))
}

/// Whether the environment turns the limit on or off, or its bad value. The first call reads the
/// variable, and applies a number.
fn switch() -> &'static Result<Option<bool>, String> {
    static SWITCH: LazyLock<Result<Option<bool>, String>> = LazyLock::new(|| {
        let value = env::var_os(VARIABLE).unwrap_or_default().to_string_lossy().into_owned();
        Ok(Some(match value.trim().to_ascii_lowercase().as_str() {
            "" => return Ok(None),
            "off" => false,
            "auto" => true,
            number => {
                let n: NonZero<usize> = number.parse().map_err(|_| value)?;
                AutoLimit::process_wide().fix(Some(n.get()));
                true
            }
        }))
    });
    &SWITCH
}
