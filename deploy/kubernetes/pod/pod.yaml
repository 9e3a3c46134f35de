apiVersion: batch/v1
kind: Job
metadata:
  name: any
spec:
  # A replacement starts only once the pod before it has ended, and has stopped its cluster.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - action: Ignore # An eviction is no failure of the run, which resumes.
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
      - action: FailJob # Bad input, which every further attempt and index would meet too.
        onExitCodes: {containerName: cropcubes, operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: cropcubes
          image: cropcubes
          command: [cropcubes, run, /recipe/recipe.yaml]
          env:
            - {name: HOME, value: /tmp}
          envFrom:
            - secretRef: {name: cropcubes-credentials, optional: true}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: recipe, mountPath: /recipe, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: recipe
          configMap: {name: cropcubes-recipe}
        - name: scratch
          emptyDir: {}
