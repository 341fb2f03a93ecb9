# A fleet on AWS behind an ingress, whose workers and runners KEDA scales.
mode: fleet

image:
  repository: registry.example.com/kiln

keysSecret: { name: kiln-keys }
encryptionSecret: { name: kiln-encryption }

signIn:
  oidc:
    issuer: https://login.example.com
    client-id: kiln
    rules:
      - { group: build-admins, role: admin }
      - { group: developers, role: execute }
  clientSecret: { name: kiln-oidc }

serviceAccount:
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::123456789012:role/kiln

fleet:
  replicas: 3
  database:
    urlSecret: { name: kiln-database }
  redis:
    host: redis.example.com
    passwordSecret: { name: kiln-redis }
  s3:
    bucket: example-kiln
    region: eu-west-1

workers:
  default:
    image: { repository: registry.example.com/kiln-worker }
    autoscaling: { enabled: true, maxReplicas: 50 }
  large:
    image: { repository: registry.example.com/kiln-worker }
    slots: 16
    resources:
      requests: { cpu: "16", memory: 64Gi }
      limits: { memory: 64Gi }
    autoscaling: { enabled: true, minReplicas: 0, maxReplicas: 4 }

runners:
  workflows:
    image: { repository: registry.example.com/kiln-runner }
    autoscaling: { enabled: true }

autoscaler:
  prometheusUrl: http://prometheus-operated.monitoring.svc:9090
serviceMonitor:
  enabled: true

ingress:
  className: nginx
  grpc:
    host: grpc.kiln.example.com
    tlsSecret: { name: kiln-ingress-tls }
  http:
    host: kiln.example.com
    tlsSecret: { name: kiln-ingress-tls }
