import subprocess
import uuid
from contextlib import ExitStack

import pytest

from tests.server.toy_site import COMMAND
from tests.support.serving import Server


class Toy(Server):
    def __init__(self, directory, *, workers=1, **settings):
        super().__init__(directory, settings, workers=workers, command=COMMAND)

    def has_ended(self, pid):
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
        return state.strip()[:1] in (b"", b"Z")

    def notes(self, key):
        return self.get(f"/notes?{key}").json()

    def await_note(self, key, note):
        self.wait_until(lambda: note in self.notes(key), note, saw=lambda: self.notes(key)[-9:])


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    with Toy(tmp_path_factory.mktemp("toy")) as server:
        yield server
        assert "Traceback" not in server.output


@pytest.fixture
def toy_for(tmp_path):
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Toy(tmp_path, **options))


@pytest.fixture
def key():
    return uuid.uuid4().hex
