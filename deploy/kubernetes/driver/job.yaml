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
          # For a daskhub release named `daskhub` in this namespace.
          env:
            - name: DASK_GATEWAY__ADDRESS
              value: http://traefik-daskhub-dask-gateway/services/dask-gateway
            - {name: DASK_GATEWAY__AUTH__TYPE, value: jupyterhub}
            - name: JUPYTERHUB_API_TOKEN # Not in cropcubes-credentials, which workers can read.
              valueFrom:
                secretKeyRef: {name: cropcubes-hub, key: token}
