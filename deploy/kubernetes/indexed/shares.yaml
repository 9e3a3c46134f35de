apiVersion: batch/v1
kind: Job
metadata:
  name: any
spec:
  completionMode: Indexed
  completions: 16 # The number of shares.
  parallelism: 16
  backoffLimitPerIndex: 3
  maxFailedIndexes: 2
  template:
    spec:
      containers:
        - name: cropcubes
          env:
            - {name: SHARES, value: "0"} # Filled in by kustomization.yaml.
