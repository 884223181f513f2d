"""A slow link: a port on loopback that passes bytes on to another, some time after they came."""

import queue
import socket
import socketserver
import threading
import time
from contextlib import suppress

HOST = "127.0.0.1"


class Link(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, target: int, round_trip: float) -> None:
        super().__init__((HOST, 0), _Connection)
        self.target, self.delay, self.port = target, round_trip / 2, self.server_address[1]
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    server: Link

    def handle(self) -> None:
        with socket.create_connection((HOST, self.server.target)) as far:
            back = threading.Thread(target=self._carry, args=(far, self.request), daemon=True)
            back.start()
            self._carry(self.request, far)
            back.join()

    def _carry(self, source: socket.socket, target: socket.socket) -> None:
        under_way: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def receive() -> None:
            with suppress(OSError):
                while data := source.recv(1 << 18):
                    under_way.put((time.monotonic() + self.server.delay, data))
            under_way.put((0, b""))

        threading.Thread(target=receive, daemon=True).start()
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for due, data in iter(under_way.get, (0, b"")):
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)
