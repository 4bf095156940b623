"""An HTTP/1.1 server for a WSGI app, which is safe to expose with no proxy in front.

gunicorn runs the worker processes. In each, an event loop does all the waiting on clients, and
only a complete request is given a thread.
"""

from bff.server.listening import Address, ListenError, check_address
from bff.server.run import serve
from bff.server.scratch import scratch_directory
from bff.server.site import Site

__all__ = ["Address", "ListenError", "Site", "check_address", "scratch_directory", "serve"]
