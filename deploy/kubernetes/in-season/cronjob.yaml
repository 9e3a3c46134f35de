apiVersion: batch/v1
kind: CronJob
metadata:
  name: cropcubes-in-season
spec:
  schedule: "0 6 * * 1"
  timeZone: Etc/UTC # As `as_of: today` is.
  concurrencyPolicy: Forbid # Only one run may append to a store at a time.
  startingDeadlineSeconds: 86400
  jobTemplate:
    spec: {}
---
# Never applied itself: it takes on the common pod, and is then copied into `jobTemplate`.
apiVersion: batch/v1
kind: Job
metadata:
  name: each-run
  annotations:
    config.kubernetes.io/local-config: "true"
spec:
  backoffLimit: 4
  template:
    spec:
      containers:
        - name: cropcubes
