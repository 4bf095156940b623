"""Node packages, installed from a folder's lock file."""

import fcntl
import hashlib
import re
import subprocess

from rig.machine import Missing, program

# npm's codes for a registry that is out of reach. Any other failure is the project's fault.
NO_REGISTRY = re.compile(
    r"\bcode (ENOTFOUND|EAI_AGAIN|ECONN\w+|E\w*TIME\w*OUT|E\w+UNREACH|ENOTCACHED|E5\d\d)\b"
)


def installed(folder):
    """`folder`, with its node_modules matching its lock file. Racing processes install once."""
    npm, lock_file = program("npm"), folder / "package-lock.json"
    stamp = folder / "node_modules" / ".installed"
    with lock_file.open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        wanted = hashlib.sha256(lock.read()).hexdigest()
        if not stamp.exists() or stamp.read_text() != wanted:
            command = [npm, "ci", "--include=dev", "--prefer-offline", "--no-audit", "--no-fund"]
            result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if result.returncode:
                failure = Missing if NO_REGISTRY.search(result.stderr) else RuntimeError
                raise failure(f"`npm ci` failed in {folder}:\n{result.stderr[:2000]}")
            stamp.write_text(wanted)
    return folder
