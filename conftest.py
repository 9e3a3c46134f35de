"""Keeps every test, and every process that it starts, away from real clouds and credentials."""

import os
import signal

from hypothesis import HealthCheck, settings

for name in list(os.environ):
    if name.startswith(("AWS_", "AZURE_", "GOOGLE_", "EARTHDATA_", "CDSE_", "PC_SDK_", "DASK_")):
        del os.environ[name]

_CLOSED_PORT = "127.0.0.1:9"
os.environ.update(
    AWS_ACCESS_KEY_ID="test",
    AWS_SECRET_ACCESS_KEY="test",
    AWS_REGION="us-east-1",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL=f"http://{_CLOSED_PORT}",
    CDSE_S3_ENDPOINT=f"http://{_CLOSED_PORT}",
    PC_SDK_SAS_URL=f"http://{_CLOSED_PORT}",
    CPL_AWS_AUTODETECT_EC2="NO",
    PROJ_NETWORK="OFF",
    NO_PROXY="127.0.0.1,localhost",
)

# A shell's background job ignores Ctrl-C, and so would every process that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
