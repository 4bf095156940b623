"""A real S3-compatible server: SeaweedFS, on loopback, with its telemetry off."""

import json
from contextlib import contextmanager, suppress
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from rig.machine import Missing, free_port, program, wait_until
from rig.processes import environment, kill_group, start_group

BUCKET = "art"
# Each identity's name is also its access key id. Anyone may read, as from a public bucket.
ACTIONS = {
    "admin": ["Admin", "Read", "Write", "List"],
    "writer": [f"Write:{BUCKET}"],
}
SECRET = "seaweed-secret-6e2a9c4f8b1d7035"


class SeaweedFs:
    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}"
        self.admin = boto3.client(
            "s3",
            endpoint_url=self.url,
            region_name="us-east-1",
            aws_access_key_id="admin",
            aws_secret_access_key=SECRET,
            config=Config(proxies={}, retries={"total_max_attempts": 1}),
        )

    def settings(self):
        return {
            "BFF_UPLOAD_BUCKET_URL": f"{self.url}/{BUCKET}",
            "BFF_UPLOAD_ACCESS_KEY_ID": "writer",
            "BFF_UPLOAD_SECRET_ACCESS_KEY": SECRET,
        }

    def stored_keys(self):
        listing = self.admin.list_objects_v2(Bucket=BUCKET)
        return {entry["Key"] for entry in listing.get("Contents", ())}

    def allow_origin(self, origin):
        """Set the CORS rule that the manual gives."""
        rule = {
            "AllowedOrigins": [origin],
            "AllowedMethods": ["PUT"],
            "AllowedHeaders": ["content-type", "if-none-match"],
        }
        self.admin.put_bucket_cors(Bucket=BUCKET, CORSConfiguration={"CORSRules": [rule]})

    def is_ready(self):
        with suppress(BotoCoreError, ClientError):
            if not self.admin.list_buckets()["Buckets"]:
                self.admin.create_bucket(Bucket=BUCKET)
            return self.admin.put_object(Bucket=BUCKET, Key="ready", Body=b"ready")


@contextmanager
def running_seaweedfs(directory):
    try:
        weed = program("weed")
    except Missing:
        raise Missing("SeaweedFS's weed is not on PATH: conda-forge has it as seaweedfs") from None
    identities = [
        {"name": name, "credentials": [{"accessKey": name, "secretKey": SECRET}], "actions": may}
        for name, may in ACTIONS.items()
    ]
    identities.append({"name": "anonymous", "actions": [f"Read:{BUCKET}"]})
    config, log = directory / "s3.json", directory / "weed.log"
    config.write_text(json.dumps({"identities": identities}))
    parts = ("master", "volume", "filer", "s3")
    ports = {f"{part}.port{kind}": free_port() for part in parts for kind in ("", ".grpc")}
    options = ports | {
        "ip": "127.0.0.1",  # by default it takes the machine's outward address
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "dir": directory,
        "s3.config": config,  # without one, it checks no signature
        "s3.port.iceberg": 0,
        "master.volumeSizeLimitMB": 64,
        "volume.max": 32,
        "volume.minFreeSpace": "100MiB",
    }
    command = [weed, "server", "-s3", *(f"-{name}={value}" for name, value in options.items())]
    process = start_group(command, log=log, cwd=directory, env=environment({"HOME": directory}))
    try:
        server = SeaweedFs(ports["s3.port"])
        wait_until(server.is_ready, "SeaweedFS", 120, saw=log.read_text)
        yield server
    finally:
        kill_group(process)
        for port in ports.values():  # it makes these in /tmp, and leaves them there
            for socket in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                socket.unlink()
