apiVersion: v1
kind: ConfigMap
metadata:
  name: tomoserve
data:
  TOMOSERVE_DATA_DIR: /data
  TOMOSERVE_RETENTION_DAYS: "30"
  TOMOSERVE_DRAIN_S: "60"
---
# The file store. Every API and worker pod mounts it, so its class must offer ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tomoserve-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Ti
