"""An S3 server on loopback, behind a proxy that can make it slow, garble uploads or take it away.

The server is moto's: `pip install 'moto[s3]' flask flask-cors`.
"""

import socket
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress

HOST = "127.0.0.1"
BUCKET = "firn"
PREFIX = "cold"
KEY = "testing"
START_TIMEOUT_SECONDS = 120
LONGEST_HEADERS = 8192


class Store:
    def __init__(self, server_port: int) -> None:
        self.server_port = server_port
        # How long each request is held back, and whether connections are cut.
        self.delay_seconds = 0.0
        self.is_away = False
        # How fast each connection carries large uploads, and how many more of those get a wrong byte.
        self.upload_bytes_per_second = float("inf")
        self.uploads_to_garble = 0
        self.listener = socket.create_server((HOST, 0), backlog=512)
        threading.Thread(target=self.accept, daemon=True).start()

    @property
    def direct_endpoint(self) -> str:
        return f"http://{HOST}:{self.server_port}"

    @property
    def arguments(self) -> list[str]:
        """For `firn serve`. With these it looks for no other credentials."""
        options = {
            "endpoint": f"http://{HOST}:{self.listener.getsockname()[1]}",
            "access_key_id": KEY,
            "secret_access_key": KEY,
            "disable_config_load": "true",
            "disable_ec2_metadata": "true",
            "region": "us-east-1",
        }
        settings = [f"--set=cold_store_options.{name}={value}" for name, value in options.items()]
        return [f"--cold-store=s3://{BUCKET}/{PREFIX}", *settings]

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self.serve, args=(self.listener.accept()[0],), daemon=True).start()

    def serve(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection((HOST, self.server_port)) as server:
            for end in client, server:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self.forward, args=(client, server, True), daemon=True).start()
            self.forward(server, client, False)

    def forward(self, source: socket.socket, target: socket.socket, is_request: bool) -> None:
        with suppress(OSError):
            while (data := source.recv(1 << 20)) and not self.is_away:
                if data.startswith((b"GET /", b"HEAD /", b"PUT /", b"POST /", b"DELETE /")):
                    time.sleep(self.delay_seconds)
                if is_request and len(data) > LONGEST_HEADERS:
                    time.sleep(len(data) / self.upload_bytes_per_second)
                    if self.uploads_to_garble > 0:
                        self.uploads_to_garble -= 1
                        data = data[:-1] + bytes([data[-1] ^ 1])
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


@contextmanager
def store() -> Iterator[Store]:
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(port)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    proxy = Store(port)
    try:
        create = urllib.request.Request(f"{proxy.direct_endpoint}/{BUCKET}", method="PUT")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + START_TIMEOUT_SECONDS
        while True:
            try:
                opener.open(create).close()
                break
            except OSError as error:
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"moto did not start. {__doc__}") from error
                time.sleep(0.1)
        yield proxy
    finally:
        proxy.listener.close()
        process.kill()
        process.wait()
