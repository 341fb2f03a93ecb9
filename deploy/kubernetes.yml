# Runs replicas of fleet.yml, and workers. First build and push the image, and create a secret named kiln with the keys
# KILN_DATABASE_URL, KILN_REDIS_HOST, KILN_REDIS_PORT, KILN_REDIS_PASSWORD, KILN_S3_ENDPOINT, KILN_S3_BUCKET,
# KILN_S3_ACCESS_KEY and KILN_S3_SECRET_KEY. The secret kiln-worker holds KILN_API_KEY: a key with the worker role.
apiVersion: v1
kind: Service
metadata:
  name: kiln
spec:
  selector: { app: kiln }
  # Session affinity is needed because a broken upload can be resumed only on the replica that received its start.
  sessionAffinity: ClientIP
  ports:
    - { name: grpc, port: 50051 }
    - { name: http, port: 8080 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kiln
spec:
  replicas: 2
  selector:
    matchLabels: { app: kiln }
  template:
    metadata:
      labels: { app: kiln }
    spec:
      terminationGracePeriodSeconds: 90
      containers:
        - name: server
          image: kiln
          envFrom:
            - secretRef: { name: kiln }
          readinessProbe:
            httpGet: { path: /readyz, port: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: 8080 }
            initialDelaySeconds: 30
          resources:
            requests: { cpu: "1", memory: 2Gi }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kiln-worker
spec:
  replicas: 4
  selector:
    matchLabels: { app: kiln-worker }
  template:
    metadata:
      labels: { app: kiln-worker }
    spec:
      terminationGracePeriodSeconds: 600
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: kiln
          args: [worker, --remote, "grpc://kiln:50051", --slots, "4", --work-dir, /scratch/kiln]
          envFrom:
            - secretRef: { name: kiln-worker }
          resources:
            requests: { cpu: "4", memory: 8Gi }
          volumeMounts:
            - { name: work, mountPath: /scratch }
      volumes:
        - { name: work, emptyDir: {} }
