# One pod that drives a cluster on Dask Gateway: kubectl apply -k deploy/kubernetes/driver
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [job.yaml]
components: [../pod]
configMapGenerator:
  - name: cropcubes-recipe
    files: [recipe.yaml]
