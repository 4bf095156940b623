"""Requests that share a trip to the store."""

import subprocess
import sys

INTERRUPTED = """
from gevent import monkey; monkey.patch_all()
import gevent, gevent.event
from bff.store.batcher import Batcher

answered = gevent.event.Event()
batcher = Batcher(lambda items: answered.wait() and items)
sending, waiting = gevent.spawn(batcher.submit, 1), gevent.spawn(batcher.submit, 2)
gevent.idle()
waiting.kill()
answered.set()
print(sending.get(), batcher.submit(3))
"""


def test_a_greenlet_that_is_killed_while_it_waits_stops_no_later_request():
    ran = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert ran.stdout == "1 3\n", ran.stderr
