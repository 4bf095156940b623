"""A TCP relay on loopback that can lose replies and hold back requests."""

import select
import socket
import socketserver
import threading
from contextlib import suppress


class _Handler(socketserver.BaseRequestHandler):
    def handle(self):
        relay, is_losing = self.server, False
        with suppress(OSError), socket.create_connection(("127.0.0.1", relay.target)) as target:
            while True:
                [source, *_], _, _ = select.select([self.request, target], [], [])
                if not (data := source.recv(65536)):
                    return
                if source is self.request:
                    relay.sent += data
                    relay.requests += 1
                    if relay.hold_back is not None and relay.hold_back in data:
                        relay.hold_back = None
                        self._deliver_late(data, target)
                        return
                    is_losing = relay.lose_replies_to is not None and relay.lose_replies_to in data
                    target.sendall(data)
                elif not is_losing:
                    self.request.sendall(data)
                elif relay.hangs_up:
                    return

    def _deliver_late(self, data, target):
        self.request.shutdown(socket.SHUT_RDWR)
        self.server.released.wait()
        target.sendall(data)
        self.server.late_reply = target.recv(65536)


class Relay(socketserver.ThreadingTCPServer):
    """Passes everything on, with two exceptions.

    It loses the reply to bytes that contain `lose_replies_to`. It hangs up on the next bytes that
    contain `hold_back`, and delivers them only when `released` is set.
    """

    daemon_threads = True
    lose_replies_to = None
    hangs_up = False
    hold_back = None
    late_reply = None
    requests = 0

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.port, self.sent = target, self.server_address[1], bytearray()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.released = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *details):
        self.released.set()
        self.shutdown()
        self.server_close()
