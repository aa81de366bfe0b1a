//! Sends a stream's last bytes in one packet with its end.
//!
//! Otherwise the peer may act on those bytes while this process is still on its way to the shutdown, and write to a
//! stream that nobody will read. Only Linux's sockets do it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use tokio::io::AsyncWrite;
use tokio::net::tcp::OwnedWriteHalf;

/// The default one belongs to no socket.
#[derive(Clone, Default)]
pub struct Cork(Arc<AtomicBool>);

impl Cork {
    /// What is written from now on waits for the shutdown, for 200 ms at most.
    pub fn insert(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(crate) struct Corkable(pub OwnedWriteHalf, pub Cork);

impl Corkable {
    fn socket(&mut self) -> io::Result<Pin<&mut OwnedWriteHalf>> {
        #[cfg(target_os = "linux")]
        if self.1.0.load(Ordering::Relaxed) {
            rustix::net::sockopt::set_tcp_cork(self.0.as_ref(), true)?;
        }
        Ok(Pin::new(&mut self.0))
    }
}

impl AsyncWrite for Corkable {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.socket()?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.socket()?.poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::time::Duration;

    use tokio::io::AsyncWriteExt;
    use tokio::time::Instant;

    #[tokio::test]
    async fn the_last_bytes_wait_for_the_shutdown() {
        let listener = crate::Io::real().network.listen(([127, 0, 0, 1], 0).into()).await.unwrap();
        let client = std::net::TcpStream::connect(listener.local_address().unwrap()).unwrap();
        let (mut server, start) = (listener.accept().await.unwrap(), Instant::now());
        server.cork.insert();
        server.writer.write_all(b"bye").await.unwrap();
        client.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        assert!(client.peek(&mut [0]).is_err() || start.elapsed() >= Duration::from_millis(190));

        server.writer.shutdown().await.unwrap();
        client.set_read_timeout(None).unwrap();
        assert_eq!(std::io::read_to_string(client).unwrap(), "bye");
    }
}
