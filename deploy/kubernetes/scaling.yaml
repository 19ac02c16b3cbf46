# Needs KEDA. Each key is a sorted set, which its Redis scaler counts as it does a list, with one
# entry for every step that waits for that kind of worker.
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: redis
spec:
  secretTargetRef:
    - {parameter: password, name: tomoserve, key: redis-password}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: cpu-worker
spec:
  scaleTargetRef: {name: cpu-worker}
  # At least one, since a job that no known worker can run is refused.
  minReplicaCount: 1
  maxReplicaCount: 8
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown: {stabilizationWindowSeconds: 600}
  triggers:
    - type: redis
      authenticationRef: {name: redis}
      metadata:
        address: redis.tomoserve.svc:6379
        listName: "tomoserve:waiting:any"
        listLength: "4"
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: gpu-worker
spec:
  scaleTargetRef: {name: gpu-worker}
  # At least one, since a job that no known worker can run is refused.
  minReplicaCount: 1
  maxReplicaCount: 4
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown: {stabilizationWindowSeconds: 600}
  triggers:
    - type: redis
      authenticationRef: {name: redis}
      metadata:
        address: redis.tomoserve.svc:6379
        listName: "tomoserve:waiting:any"
        listLength: "4"
    - type: redis
      authenticationRef: {name: redis}
      metadata:
        address: redis.tomoserve.svc:6379
        listName: "tomoserve:waiting:cuda"
        listLength: "4"
    - type: redis
      authenticationRef: {name: redis}
      metadata:
        address: redis.tomoserve.svc:6379
        listName: "tomoserve:waiting:any+torch"
        listLength: "4"
    - type: redis
      authenticationRef: {name: redis}
      metadata:
        address: redis.tomoserve.svc:6379
        listName: "tomoserve:waiting:cuda+torch"
        listLength: "4"
