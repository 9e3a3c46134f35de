# The stages of crop-type, in order. A shared stage reads its share from JOB_COMPLETION_INDEX.
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-1-labels
  labels: {cropcubes/step: 1-labels}
spec:
  backoffLimit: 3
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, labels]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-2-sample
  labels: {cropcubes/step: 2-sample, cropcubes/shared: "true"}
spec:
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, sample, --shares, $(SHARES)]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-3-train
  labels: {cropcubes/step: 3-train, cropcubes/shared: "true"}
spec:
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, train, --shares, $(SHARES)]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-4-assess
  labels: {cropcubes/step: 4-assess}
spec:
  backoffLimit: 3
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, assess]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-5-predict
  labels: {cropcubes/step: 5-predict, cropcubes/shared: "true"}
spec:
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, predict, --shares, $(SHARES)]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-6-finish
  labels: {cropcubes/step: 6-finish, cropcubes/shared: "true"}
spec:
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, finish, --shares, $(SHARES)]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-7-export
  labels: {cropcubes/step: 7-export, cropcubes/shared: "true"}
spec:
  template:
    spec:
      containers:
        - name: cropcubes
          args: [--stage, export, --shares, $(SHARES)]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cropcubes-8-publish
  labels: {cropcubes/step: 8-publish}
spec:
  backoffLimit: 3
  template:
    spec:
      containers:
        - name: cropcubes
