"""Python servers to measure against, each in an environment of its own."""

import json
import subprocess
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

from bench import shop
from bench.errors import InvalidRun
from bench.gateway import running_gateway
from bench.machine import HOST
from bench.node_peers import PEERS
from bench.process import Server, running
from bench.report import progress
from bench.stand_in import MODEL
from rig.machine import ROOT, free_port, program

RELEASE = "4ecc5cd"
LITELLM = "1.106.12"


def running_release(
    scratch: Path, settings: Mapping[str, str], *, core: int
) -> AbstractContextManager[Server]:
    """`bff serve` as it was released, from this clone's history."""
    source = scratch / f"{RELEASE}.tar.gz"
    _run([program("git"), "-C", ROOT, "archive", "--prefix=release/", "-o", source, RELEASE])
    python = python_with(RELEASE, source)
    return running_gateway(scratch, settings, core=core, bff=[python, "-I", "-m", "bff"])


def running_litellm(scratch: Path, api_url: str, *, core: int) -> AbstractContextManager[Server]:
    """With one key and no database, so it keeps no budgets."""
    litellm = python_with(f"litellm-{LITELLM}", f"litellm[proxy]=={LITELLM}").with_name("litellm")
    upstream = {"model": f"openai/{MODEL}", "api_base": api_url, "api_key": shop.API_KEY}
    config, port = scratch / "litellm.yaml", free_port()
    config.write_text(
        json.dumps({"model_list": [{"model_name": MODEL, "litellm_params": upstream}]})
    )
    command = [litellm, "--config", config, "--host", HOST, "--port", port, "--telemetry", "False"]
    settings = {
        "LITELLM_LOCAL_MODEL_COST_MAP": "True",
        "LITELLM_LOG": "ERROR",
        "LITELLM_MASTER_KEY": f"sk-{shop.API_KEY}",
        "LITELLM_MODE": "PRODUCTION",
    }
    log = scratch / "litellm.log"
    return running(command, port=port, cwd=scratch, log=log, settings=settings, core=core)


def python_with(name: str, requirement: str | Path) -> Path:
    home = PEERS / ".venv" / name
    python, stamp = home / "bin/python", home / ".installed"
    if not stamp.exists():
        progress(f"Installing {name}, once")
        _run([sys.executable, "-m", "venv", "--clear", home])
        _run([python, "-I", "-m", "pip", "install", "--quiet", requirement])
        stamp.touch()
    return python


def _run(command: list[str | Path]) -> None:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise InvalidRun(f"`{' '.join(map(str, command))}` failed:\n{result.stderr[-2000:]}")
