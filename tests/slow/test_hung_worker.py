"""`bff serve` at its real time limits."""

import os
import signal

from tests.server.wire import connect, head, reply_on
from tests.support.serving import Server
from tests.support.shop import SETTINGS

HEALTH = head("/healthz", method="GET")


def test_a_hung_worker_is_replaced_and_an_idle_connection_outlasts_that(tmp_path):
    with (
        Server(tmp_path, SETTINGS) as healthy,
        Server(tmp_path, SETTINGS, workers=2) as server,
        connect(healthy, HEALTH) as idle,
    ):
        assert reply_on(idle).read()
        server.wait_until(lambda: len(server.events("store_opened")) == 2, "both workers")
        hung = server.worker_ids()[0]
        os.kill(hung, signal.SIGSTOP)
        assert {server.get("/healthz").status_code for _ in range(40)} == {200}
        assert [event["pid"] for event in server.events("worker_lost")] == [hung]
        assert len(server.worker_ids()) == 2

        idle.sendall(HEALTH)  # after more than 30 s
        assert reply_on(idle).status == 200
