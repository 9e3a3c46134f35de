# A new in-season map every week: kubectl apply -k deploy/kubernetes/in-season
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [cronjob.yaml]
components: [../pod]
configMapGenerator:
  - name: cropcubes-recipe
    files: [recipe.yaml]
replacements:
  - source: {kind: Job, fieldPath: spec}
    targets:
      - select: {kind: CronJob}
        fieldPaths: [spec.jobTemplate.spec]
