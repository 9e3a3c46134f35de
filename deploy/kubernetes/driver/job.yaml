apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-driver
spec:
  backoffLimit: 4
  template:
    spec:
      containers:
        - name: cropcubes
          # For a daskhub release named `daskhub` in this namespace. JUPYTERHUB_API_TOKEN comes
          # from the secret cropcubes-credentials.
          env:
            - name: DASK_GATEWAY__ADDRESS
              value: http://traefik-daskhub-dask-gateway/services/dask-gateway
            - {name: DASK_GATEWAY__AUTH__TYPE, value: jupyterhub}
