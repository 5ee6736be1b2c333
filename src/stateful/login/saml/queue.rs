//! Limits the CPU and memory that SAML messages can take. Anyone can post XML that is slow to
//! verify, so messages are read one at a time, on a blocking thread, from a queue of bounded length.

use tokio::sync::Semaphore;

/// Each queued message holds a request's body in memory.
const MAX_QUEUED: usize = 64;

/// A permit is held from joining the queue until the work is done.
static QUEUE_SLOTS: Semaphore = Semaphore::const_new(MAX_QUEUED);
/// The one permit is held by the work that is running.
static WORKER: Semaphore = Semaphore::const_new(1);

/// Runs `work` once all earlier work is done. It fails at once if the queue is full.
pub async fn run_serially<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, String> {
    let Ok(_slot) = QUEUE_SLOTS.try_acquire() else {
        return Err(format!("{MAX_QUEUED} SAML messages are waiting already"));
    };
    let worker_permit = WORKER.acquire().await;
    let task = tokio::task::spawn_blocking(move || {
        // The thread holds the permit, because it runs on even if this future is dropped.
        let _worker_permit = worker_permit;
        work()
    });
    task.await.map_err(|_| "the SAML message could not be read".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn full_queue_refuses_work_until_it_has_moved() {
        let worker_permit = WORKER.acquire().await;
        let queued: Vec<_> =
            (0..MAX_QUEUED).map(|number| tokio::spawn(run_serially(move || number))).collect();
        while QUEUE_SLOTS.available_permits() > 0 {
            tokio::task::yield_now().await;
        }
        assert!(run_serially(|| ()).await.unwrap_err().contains("waiting already"));
        drop(worker_permit);
        for (number, task) in queued.into_iter().enumerate() {
            assert_eq!(task.await.unwrap(), Ok(number));
        }
        assert_eq!(run_serially(|| ()).await, Ok(()));
    }
}
