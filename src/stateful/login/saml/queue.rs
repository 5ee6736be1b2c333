//! Anyone may post XML that is slow to verify. It is read one message at a time, on a thread of its own.

use tokio::sync::Semaphore;

/// Each holds a body in memory.
const MAX_WAITING: usize = 64;

static PLACES: Semaphore = Semaphore::const_new(MAX_WAITING);
static TURN: Semaphore = Semaphore::const_new(1);

pub async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, String> {
    let _place =
        PLACES.try_acquire().map_err(|_| format!("{MAX_WAITING} SAML messages are waiting already"))?;
    let turn = TURN.acquire().await;
    let done = tokio::task::spawn_blocking(move || (work(), turn).0).await;
    done.map_err(|_| "the SAML message could not be read".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn full_queue_refuses_work_until_it_has_moved() {
        let held = TURN.acquire().await;
        let waiting = Vec::from_iter((0..MAX_WAITING).map(|number| tokio::spawn(in_turn(move || number))));
        while PLACES.available_permits() > 0 {
            tokio::task::yield_now().await;
        }
        assert!(in_turn(|| ()).await.unwrap_err().contains("waiting already"));
        drop(held);
        for (number, task) in waiting.into_iter().enumerate() {
            assert_eq!(task.await.unwrap(), Ok(number));
        }
        assert_eq!(in_turn(|| ()).await, Ok(()));
    }
}
