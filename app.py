"""The standalone gateway for any WSGI server, set up by the environment and `./.env`."""

from bff import create_app

app = create_app()
