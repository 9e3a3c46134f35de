# A Job per stage and no scheduler. Kubernetes does not order Jobs, so start them with run.sh.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [jobs.yaml]
components: [../pod]
patches:
  - path: shares.yaml
    target: {kind: Job, labelSelector: cropcubes/shared=true}
replacements: # `--shares` always equals `completions`.
  - source: {kind: Job, name: cropcubes-2-sample, fieldPath: spec.completions}
    targets:
      - select: {kind: Job, labelSelector: cropcubes/shared=true}
        fieldPaths: ["spec.template.spec.containers.[name=cropcubes].env.[name=SHARES].value"]
configMapGenerator:
  - name: cropcubes-recipe
    files: [recipe.yaml]
