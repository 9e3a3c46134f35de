"""A Dask Gateway on this machine's loopback, for trials and for the tests.

    CROPCUBES_GATEWAY_PASSWORD=... dask-gateway-server -f deploy/gateway/local.py

Whoever has the password runs code as the user who started it.
"""

import os

from dask_gateway_server.options import Float, Integer, Mapping, Options

c = get_config()  # noqa: F821 (the server provides it)

c.Proxy.address = f"127.0.0.1:{os.environ.get('CROPCUBES_GATEWAY_PORT', '8000')}"
c.DaskGateway.address = "127.0.0.1:0"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.DaskGateway.authenticator_class = "dask_gateway_server.auth.SimpleAuthenticator"
c.SimpleAuthenticator.password = os.environ.get("CROPCUBES_GATEWAY_PASSWORD")
if not c.SimpleAuthenticator.password:  # The server would then let everybody in.
    raise SystemExit("Set CROPCUBES_GATEWAY_PASSWORD to a password of your choice.")

# The defaults, dask-scheduler and dask-worker, are commands that Dask no longer has.
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.cluster_max_workers = 4
c.ClusterConfig.idle_timeout = 1800
c.ClusterConfig.adaptive_period = 1

# Workers reach the same stores and catalogs as the shell that started the gateway.
_PASSED_ON = ("AWS_", "CDSE_", "CPL_", "GDAL_", "PC_SDK_", "PROJ_", "NO_PROXY")
c.LocalBackend.inherited_environment = [
    *("PATH", "PYTHONPATH", "HOME", "LANG", "LC_ALL"),
    *(name for name in os.environ if name.startswith(_PASSED_ON)),
]

c.Backend.cluster_options = Options(
    Integer("worker_cores", 1, min=1, max=4, label="Cores per worker"),
    Float("worker_memory", 4, min=0.5, max=16, label="Memory per worker (GiB)"),
    Mapping("environment", {}, label="Environment variables"),
    handler=lambda options: {
        "worker_cores": options.worker_cores,
        "worker_memory": int(options.worker_memory * 2**30),
        "environment": options.environment,
    },
)
