# kubectl apply -k deploy/kubernetes. docs/operation.md lists what to prepare.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tomoserve
resources:
  - shared.yaml
  - redis.yaml
  - api.yaml
  - listener.yaml
  - workers.yaml
  - scaling.yaml
images:
  - name: tomoserve
    newName: registry.example.org/tomoserve
