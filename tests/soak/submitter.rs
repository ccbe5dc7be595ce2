//! One thread's random operations.

use futures::{StreamExt, TryStreamExt};

use super::*;

pub type Run<'a> = std::pin::Pin<Box<dyn Future<Output = Result<(), JoinError>> + 'a>>;

pub struct Submitter<'a> {
    pub pool: &'a ThreadPool,
    pub books: &'a Arc<Books>,
    pub local: &'a WorkerLocal<OnDrop>,
    pub lanes: &'a [Lanes<usize>; 2],
    pub index: usize,
    pub rng: Rng,
    pub fates: Vec<Arc<Fate>>,
    pub handles: Vec<(JoinHandle<()>, Arc<Fate>)>,
    /// Calls of `run` that have been polled once, and are left alone until the end.
    pub runs: Vec<(Run<'a>, Arc<Fate>)>,
    pub series: Vec<JoinHandle<()>>,
}

impl Submitter<'_> {
    /// Wraps a task of the lane of `key` whose limit is `1 + wide`, to check the limit and order.
    fn in_lane<F: FnOnce() + Send>(
        &self,
        lane: Option<(usize, usize)>,
        is_ordered: bool,
        task: F,
    ) -> impl FnOnce() + Send + use<F> {
        let (books, submitter, number) = (self.books.clone(), self.index, self.fates.len() as u64);
        move || {
            let Some((wide, key)) = lane else { return task() };
            let KeyBooks { running, latest } = &books.keys[wide][key];
            let is_broken = running.fetch_add(1, SeqCst) > wide as u64
                || (is_ordered && wide == 0 && latest[submitter].swap(number, SeqCst) > number);
            if is_broken && !books.is_stopped.load(SeqCst) {
                add(&books.broken_lanes);
            }
            let books = books.clone();
            let _running =
                OnDrop::new(move || _ = books.keys[wide][key].running.fetch_sub(1, SeqCst));
            task()
        }
    }

    /// Reads some or all of a stream, which must have no gap and must not end early in silence.
    fn stream(&mut self) {
        let (length, buffer) = (self.rng.usize(..300), self.rng.usize(1..200));
        let items = match self.rng.bool() {
            true => self.pool.stream(buffer, 0..length).map_err(drop).boxed(),
            false => {
                let send_all = move |out: &Emitter<_>| (0..length).try_for_each(|n| out.send(n));
                self.pool.produce(buffer, send_all).map_err(drop).boxed()
            }
        };
        let wanted = self.rng.usize(..2 * length + 2);
        let mut items: Vec<_> = wait(items.take(wanted).collect());
        let is_cut_short = items.pop_if(|last| last.is_err()).is_some();
        assert!(is_cut_short || items.len() == wanted.min(length));
        assert!(items.into_iter().enumerate().all(|(n, item)| item == Ok(n)));
    }

    fn task(&mut self) -> (impl FnOnce() + Send + use<>, Arc<Fate>) {
        let (fate, behaviour) = (Arc::new(Fate::default()), self.rng.u8(..200));
        self.fates.push(fate.clone());
        let (runs, drops, books) = (fate.clone(), fate.clone(), self.books.clone());
        let inner = (behaviour == 2).then(|| self.pool.clone());
        let (local, has_runtime) = (self.local.clone(), Handle::try_current().is_ok());
        let capture = OnDrop::new(move || {
            drops.drops.fetch_add(1, Relaxed);
            if behaviour == 0 && drops.runs.load(Relaxed) == 0 && fastrand::bool() {
                boom();
            }
        });
        let task = move || {
            let _capture = capture;
            runs.runs.fetch_add(1, Relaxed);
            // A task that its holder runs may have the holder's runtime, but none loses its own.
            runs.lost_runtime.store(has_runtime && Handle::try_current().is_err(), Relaxed);
            match behaviour {
                1 => {
                    add(&books.panics_raised);
                    boom()
                }
                2 => drop(inner.unwrap().try_submit(|| ()).map(JoinHandle::blocking_join)),
                3 => drop(interrupt::sleep(Duration::from_micros(200))),
                4 => drop(interrupt::on_request(|| boom())),
                5 => thread::yield_now(),
                6..12 => local
                    .with(|_| {
                        if behaviour == 6 {
                            local.discard()
                        }
                    })
                    .unwrap(),
                // Long enough for the CPU limit to find it computing.
                12 if fastrand::u8(..16) == 0 => spin_for(ms(3)),
                _ => {}
            }
        };
        (task, fate)
    }

    fn submit(&mut self, how: u8) {
        let (task, fate) = self.task();
        // A permit has no lane, and a scheduled task joins its own later.
        let lane = (how != 3 && self.rng.u8(..4) == 0)
            .then(|| (self.rng.usize(..2), self.rng.usize(..KEYS)));
        let task = self.in_lane(lane, how != 2, task);
        // A permit has no weight either. The largest weight is too heavy for a pool with a limit.
        let has_weight = how != 3 && self.rng.u8(..3) == 0;
        let weight = if has_weight { self.rng.u64(1..=WEIGHT_LIMIT + 1) } else { 0 };
        let task = weighed(self.books.clone(), weight, task);
        // Each call of `task` here makes a kind of its own.
        let mut builder = match lane {
            Some((wide, key)) if self.rng.bool() => self.lanes[wide].task(key),
            Some((wide, key)) => self.lanes[wide].task(key),
            None if self.rng.u8(..4) == 0 => self.pool.task(),
            None => self.pool.task(),
        };
        if has_weight {
            builder = builder.weight(weight);
        }
        match self.rng.u8(..20) {
            0 => builder = builder.priority(self.rng.i32(-2..=2)),
            2 => builder = builder.run_timeout(micros(&mut self.rng, 300)),
            1 if !matches!(how, 4..=6) || !self.books.is_gentle => {
                builder = builder.timeout(micros(&mut self.rng, 300))
            }
            _ => {}
        }
        // A closure that comes back is dropped by its owner, who gets any panic.
        let discard = |refused: Box<dyn Send>| {
            drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(refused))));
        };
        let handle = match how {
            0 => builder.try_submit(task).map_err(|refused| discard(Box::new(refused))).ok(),
            1 => return builder.execute(task).unwrap_or_else(|refused| discard(Box::new(refused))),
            2 => Some(builder.schedule(micros(&mut self.rng, 500), task)),
            3 => Some(match wait(self.pool.reserve()) {
                Ok(permit) => permit.submit(task),
                Err(_) => builder.submit(task),
            }),
            4 => return self.settle(wait(builder.run(task)), &fate),
            5 => {
                let mut run: Run = Box::pin(builder.run(task));
                return match futures::FutureExt::now_or_never(&mut run) {
                    Some(result) => self.settle(result, &fate),
                    None => self.runs.push((run, fate)),
                };
            }
            6 => wait(builder.enqueue(task)).map_err(|refused| discard(Box::new(refused))).ok(),
            _ => Some(builder.submit(task)),
        };
        self.handles.extend(handle.map(|handle| (handle, fate)));
    }

    /// Waits for nothing until it has resumed, since no other submitter is sure to do so.
    fn pause(&mut self) {
        self.pool.pause();
        for _ in 0..self.rng.u8(..10) {
            self.submit(0);
            thread::yield_now();
        }
        self.pool.resume();
    }

    pub fn settle(&self, result: Result<(), JoinError>, fate: &Fate) {
        let panicked = result.as_ref().is_err_and(JoinError::is_panic);
        self.books.panics_seen.fetch_add(u64::from(panicked), Relaxed);
        assert_eq!(fate.runs.load(Relaxed), u32::from(result.is_ok() || panicked), "{result:?}");
        assert_eq!(fate.drops.load(Relaxed), 1);
    }

    pub fn operate(&mut self) {
        let roll = self.rng.u8(..100);
        let picked = (!self.handles.is_empty()).then(|| self.rng.usize(..self.handles.len()));
        match (roll, picked) {
            (0..10, _) => (0..self.rng.u8(..60)).for_each(|_| self.submit(9)),
            (10..16, Some(index)) => self.handles[index].0.abort(),
            (16..22, Some(index)) => {
                let (handle, fate) = &self.handles[index];
                assert!(!handle.cancel() || (handle.is_finished() && fate.runs.load(Relaxed) == 0));
            }
            (22..26, Some(index)) => drop(self.handles.swap_remove(index)),
            (26..28, Some(index)) => drop(self.handles.swap_remove(index).0.abort_on_drop()),
            (28..34, Some(index)) => {
                let (handle, fate) = self.handles.swap_remove(index);
                self.settle(wait(handle), &fate);
            }
            (34, _) => self.pool.set_config(config(&mut self.rng, self.books)).unwrap(),
            (35, _) => self.pool.set_rejection_policy(policy(&mut self.rng, self.books)),
            (36, _) => drop(self.pool.prestart_all_core_threads()),
            (37..40, _) => drop(tokio_test::task::spawn(self.pool.reserve()).poll()),
            (40, _) => drop(tokio_test::task::spawn(self.pool.idle()).poll()),
            (41, _) => {
                drop((self.pool.queued_tasks(), self.pool.running_tasks(), self.pool.profile()))
            }
            (42, _) => {
                let books = self.books.clone();
                let tick = move || add(&books.series_runs);
                let period = micros(&mut self.rng, 2000) + ms(1);
                self.series.push(self.pool.schedule_at_fixed_rate(ms(0), period, tick));
            }
            (43, _) => self.series.iter().for_each(JoinHandle::abort),
            (44, _) => drop(self.runs.pop()),
            (45, _) => self.stream(),
            (46, _) => self.pause(),
            _ => self.submit(roll % 8),
        }
    }
}
