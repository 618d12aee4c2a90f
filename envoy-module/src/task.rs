//! Work that leaves Envoy's worker, and the way back.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use crate::filter::Fault;

pub type Scheduler = Box<dyn Fn() + Send>;

/// A future on our runtime. Dropping this cancels it.
pub struct Task<T> {
    shared: Arc<Mutex<Shared<T>>>,
    abort: AbortHandle,
}

struct Shared<T> {
    /// Gone once the task is dropped, so nothing is posted to a worker that may have ended.
    scheduler: Option<Scheduler>,
    result: Option<Result<T, Fault>>,
}

/// Polls a future on this thread. If it is pending, a task's first poll replaces the waker.
pub fn poll_once<F: Future>(runtime: &Handle, future: Pin<&mut F>) -> Poll<F::Output> {
    let _inside = runtime.enter();
    future.poll(&mut Context::from_waker(Waker::noop()))
}

impl<T: Send + 'static> Task<T> {
    /// `scheduler` is called when the result is in.
    pub fn spawn<F>(runtime: &Handle, scheduler: Scheduler, mut future: Pin<Box<F>>) -> Self
    where
        F: Future<Output = T> + Send + 'static,
    {
        let shared = Arc::new(Mutex::new(Shared { scheduler: Some(scheduler), result: None }));
        let caught = std::future::poll_fn(move |context| {
            let polled = catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(context)));
            polled.map_or(Poll::Ready(Err(Fault)), |polled| polled.map(Ok))
        });
        let theirs = shared.clone();
        let task = runtime.spawn(async move {
            let result = caught.await;
            let mut shared = theirs.lock();
            shared.result = Some(result);
            if let Some(schedule) = &shared.scheduler {
                schedule();
            }
        });
        Self { shared, abort: task.abort_handle() }
    }

    /// `None` while it runs: an event may be left over from an earlier task.
    pub fn result(&self) -> Result<Option<T>, Fault> {
        self.shared.lock().result.take().transpose()
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.shared.lock().scheduler = None;
        self.abort.abort();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use tokio::runtime::Runtime;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(30);

    fn spawn<T: Send + 'static>(
        runtime: &Runtime,
        future: impl Future<Output = T> + Send + 'static,
    ) -> (Task<T>, mpsc::Receiver<()>) {
        let (schedule, scheduled) = mpsc::channel();
        (
            Task::spawn(runtime.handle(), Box::new(move || schedule.send(()).unwrap()), Box::pin(future)),
            scheduled,
        )
    }

    #[test]
    fn a_panic_comes_back_as_a_fault() {
        let runtime = Runtime::new().unwrap();
        let (task, scheduled) = spawn::<()>(&runtime, async { panic!() });
        scheduled.recv_timeout(PATIENCE).unwrap();
        assert!(task.result().is_err());
    }

    #[test]
    fn a_dropped_task_is_cancelled_and_schedules_nothing() {
        let (runtime, (held, released)) = (Runtime::new().unwrap(), mpsc::channel::<()>());
        let (task, scheduled) = spawn(&runtime, async move {
            std::future::pending::<()>().await;
            drop(held);
        });
        drop(task);
        assert_eq!(scheduled.try_recv(), Err(mpsc::TryRecvError::Disconnected));
        assert_eq!(released.recv_timeout(PATIENCE), Err(mpsc::RecvTimeoutError::Disconnected));
    }
}
