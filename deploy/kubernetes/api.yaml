apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  selector: {app: api}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
spec:
  replicas: 2
  selector:
    matchLabels: {app: api}
  template:
    metadata:
      labels: {app: api}
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set TOMOSERVE_PORT to the address of a Service of that name.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: api
          image: tomoserve:0.1.0-cpu
          command: [tomoserve, api]
          envFrom:
            - configMapRef: {name: tomoserve}
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: tomoserve, key: redis-password}
            - {name: TOMOSERVE_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@redis:6379/0"}
            - {name: TOMOSERVE_HOST, value: 0.0.0.0}
            - {name: TOMOSERVE_PORT, value: "8000"}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          # Without workers or disk space it must stay reachable, for results and for deleting.
          readinessProbe:
            httpGet: {path: "/readyz?exclude=workers&exclude=disk", port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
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
