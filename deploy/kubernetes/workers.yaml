# scaling.yaml sets the number of replicas.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cpu-worker
spec:
  selector:
    matchLabels: {app: cpu-worker}
  template:
    metadata:
      labels: {app: cpu-worker}
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set TOMOSERVE_PORT to the address of a Service of that name.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 150
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: worker
          image: tomoserve:0.1.0-cpu
          command: [tomoserve, worker]
          envFrom:
            - configMapRef: {name: tomoserve}
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: tomoserve, key: redis-password}
            - {name: TOMOSERVE_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@redis:6379/0"}
            - {name: TOMOSERVE_DEVICE, value: cpu}
            - {name: TOMOSERVE_ALIVE_FILE, value: /tmp/alive}
          startupProbe:
            exec: &alive
              command: [python, -m, tomoserve_worker.alive]
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            exec: *alive
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {cpu: "4", memory: 16Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: tomoserve-data}
        - name: tmp
          emptyDir: {}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gpu-worker
spec:
  selector:
    matchLabels: {app: gpu-worker}
  template:
    metadata:
      labels: {app: gpu-worker}
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set TOMOSERVE_PORT to the address of a Service of that name.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 150
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: worker
          image: tomoserve:0.1.0-cuda
          command: [tomoserve, worker]
          envFrom:
            - configMapRef: {name: tomoserve}
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: tomoserve, key: redis-password}
            - {name: TOMOSERVE_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@redis:6379/0"}
            - {name: TOMOSERVE_DEVICE, value: cuda}
            - {name: TOMOSERVE_ALIVE_FILE, value: /tmp/alive}
          startupProbe:
            exec: &alive
              command: [python, -m, tomoserve_worker.alive]
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            exec: *alive
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: {cpu: "4", memory: 32Gi}
            limits: {cpu: "4", memory: 32Gi, nvidia.com/gpu: 1}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: tomoserve-data}
        - name: tmp
          emptyDir: {}
