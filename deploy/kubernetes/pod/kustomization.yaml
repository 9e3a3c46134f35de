# What every Job's pod has in common. Name your build of deploy/Dockerfile here.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: pod.yaml
    target: {kind: Job}
images:
  - name: cropcubes
    newName: registry.example.org/cropcubes
    newTag: "1"
