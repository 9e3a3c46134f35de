# Values for the daskhub chart. Set the image's name and tag here, once, to your build of
# deploy/Dockerfile with `--target notebook`.
jupyterhub:
  singleuser:
    image: &image
      name: registry.example.org/cropcubes-notebook
      tag: "1"
    cpu: {guarantee: 1, limit: 2}
    memory: {guarantee: 4G, limit: 8G}
    extraEnv:
      # Workers get the notebook's image, so both run the same code.
      DASK_GATEWAY__CLUSTER__OPTIONS__IMAGE: "{JUPYTER_IMAGE_SPEC}"

dask-gateway:
  gateway:
    backend:
      image: *image
      scheduler:
        cores: {request: 1, limit: 1}
        memory: {request: 2G, limit: 4G}
      worker:
        # The secret that the batch Jobs use. Every user's workers can read it: where users have
        # different rights, leave it out and let each pass their own in `environment`.
        extraContainerConfig:
          envFrom:
            - secretRef: {name: cropcubes-credentials, optional: true}
    extraConfig:
      cropcubes: |
        from dask_gateway_server.options import Float, Integer, Mapping, Options, String

        # The defaults, dask-scheduler and dask-worker, are commands that Dask no longer has.
        c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
        c.ClusterConfig.worker_cmd = ["dask", "worker"]
        c.ClusterConfig.cluster_max_workers = 200
        # Ends the cluster of a driver that was killed before it could do so itself.
        c.ClusterConfig.idle_timeout = 1800

        def cluster_settings(options):
            memory = int(options.worker_memory * 2**30)
            settings = {
                "worker_cores": options.worker_cores,
                "worker_cores_limit": options.worker_cores,
                "worker_memory": memory,
                "worker_memory_limit": memory,
                "environment": options.environment,
            }
            if options.image:
                settings["image"] = options.image
            return settings

        c.Backend.cluster_options = Options(
            Integer("worker_cores", 1, min=1, max=16, label="Cores per worker"),
            Float("worker_memory", 4, min=1, max=128, label="Memory per worker (GiB)"),
            String("image", "", label="Image"),
            Mapping("environment", {}, label="Environment variables"),
            handler=cluster_settings,
        )
