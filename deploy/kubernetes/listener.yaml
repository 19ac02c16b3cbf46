# Receives series by C-STORE. shared.yaml names the callers that it admits.
apiVersion: v1
kind: Service
metadata:
  name: listener
spec:
  # For a PACS outside the cluster, use a load balancer on a trusted network, since DICOM has no
  # TLS here. The second line keeps the caller's address, which the listener checks.
  #   type: LoadBalancer
  #   externalTrafficPolicy: Local
  selector: {app: listener}
  ports:
    - {name: dicom, port: 11112, targetPort: dicom}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: listener
spec:
  replicas: 1
  selector:
    matchLabels: {app: listener}
  template:
    metadata:
      labels: {app: listener}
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
        - name: listener
          image: tomoserve:0.1.0-cpu
          command: [tomoserve, listen]
          envFrom:
            - configMapRef: {name: tomoserve}
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: tomoserve, key: redis-password}
            - {name: TOMOSERVE_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@redis:6379/0"}
          ports:
            - {name: dicom, containerPort: 11112}
          startupProbe:
            tcpSocket: {port: dicom}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            tcpSocket: {port: dicom}
            periodSeconds: 30
          resources:
            requests: {cpu: 500m, memory: 1Gi}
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
