apiVersion: v1
kind: ConfigMap
metadata:
  name: tomoserve
data:
  TOMOSERVE_DATA_DIR: /data
  TOMOSERVE_RETENTION_DAYS: "30"
  TOMOSERVE_DRAIN_S: "60"
  # Name your PACS's AE title and address in place of these examples. docs/pacs.md has the fields,
  # and those of TOMOSERVE_PEERS and TOMOSERVE_PRESETS, which also belong here.
  TOMOSERVE_LISTENER: >-
    {"host": "0.0.0.0", "port": 11112,
     "callers": {"PACS": {"owner": "radiology", "addresses": ["192.0.2.10"]}}}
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
