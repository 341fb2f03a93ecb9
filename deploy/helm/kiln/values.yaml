# docs/kubernetes.md explains these values. The chart creates no Secret. A value whose name ends in `Secret` refers to one
# of yours in the release's namespace, and is off while its `name` is empty.

# `single` is one server with a volume. `fleet` is any number of replicas on your PostgreSQL, Redis and S3.
mode: single

fullnameOverride: ""
clusterDomain: cluster.local
# Set this to "::" in a cluster with IPv6 addresses.
listenHost: 0.0.0.0

image:
  # Build deploy/Dockerfile, and push it to a registry of yours.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Where users reach the web UI and the gRPC port. The defaults follow `ingress`.
publicUrl: ""
publicGrpcUrl: ""
# Other host names that the HTTP port accepts, besides the Service's and that of `publicUrl`.
extraHosts: []

# API keys that you generated, which the server stores as it starts. The entries are `worker` (needed by `workers` and
# `runners`), `read` (needed by `serviceMonitor`) and `admin` (optional).
keysSecret:
  name: ""
# The role of callers with no credential: read, execute or write. By default they are refused.
anonymousRole: ""
# Single sign-on. `oidc` and `trustedIssuers` are the config's `authorization.oidc` and `authorization.trusted-issuers`,
# with the keys of docs/sign-in.md.
signIn:
  oidc: {}
  clientSecret: { name: "", key: client-secret }
  trustedIssuers: []
# 32 or more random characters that encrypt workflows' secrets. A fleet has no such secrets without it.
encryptionSecret:
  name: ""
  key: secret-key

# A Secret of the type kubernetes.io/tls, with which both ports serve TLS. A renewed certificate needs no restart.
# It must be valid for RELEASE.NAMESPACE.svc, the name by which workers and Prometheus know the server.
tlsSecret:
  name: ""
  # The entry with the CA that workers and Prometheus trust. Leave it empty for a public CA.
  caKey: ca.crt

# Any of the limits of docs/commands.md, such as `queue-timeout: 2h`.
limits: {}
# YAML text that is appended to the server's config, for top-level keys that the chart does not set.
extraConfig: ""

server:
  # How long a stopping replica still takes new calls, while the Service and the ingress drop it. One machine does not wait.
  drainDelaySeconds: 10
  # How long it then waits for calls in progress. The pod's grace period follows from these two.
  drainSeconds: 30
  resources:
    requests: { cpu: "1", memory: 2Gi }
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  podSecurityContext: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

# The servers' account. Annotate it to give them a cloud role for S3. Workers and runners do not use it.
serviceAccount:
  create: true
  name: ""
  annotations: {}

single:
  # The cache's size. The volume also holds the built-in worker's inputs and actions, and about 5G of builds and logs.
  cacheSize: 100G
  volume:
    size: 150Gi
    storageClassName: ""
  worker:
    # With 0 there is no built-in worker, and the pod needs no privileges. Otherwise add a CPU for each to `server.resources`.
    slots: 2
    cacheSize: 20G
    # See `workerDefaults.sandbox`. With `none`, an action can read and change all of the server's data.
    sandbox: userNamespace

fleet:
  replicas: 2
  maxUnavailable: 1
  # What each replica keeps of the blobs in memory.
  memoryCacheSize: 512M
  # Blobs are deleted from the bucket when they total more than the first size, down to the second.
  highWatermark: 1000G
  lowWatermark: 900G
  database:
    # postgresql://USER:PASSWORD@HOST/DATABASE?sslmode=verify-full
    urlSecret: { name: "", key: url }
    # A private CA. Add sslrootcert=/run/kiln/database-ca/ca.crt to the URL.
    caSecret: { name: "", key: ca.crt }
  # A hook runs `kiln migrate` before each install and upgrade. Without it, replicas migrate as they start.
  migration:
    enabled: true
    # The URL of the role that owns the tables, if the servers' role may not change them.
    urlSecret: { name: "", key: url }
  redis:
    host: ""
    port: 6379
    username: ""
    passwordSecret: { name: "", key: password }
    tls: false
    # A private CA, which also turns TLS on.
    caSecret: { name: "", key: ca.crt }
    # With a master's name, `host` and `port`, or else `addresses`, are those of the Sentinels.
    sentinel:
      masterName: ""
      addresses: []
      username: ""
      passwordSecret: { name: "", key: password }
  s3:
    bucket: ""
    region: ""
    # Leave this empty for AWS.
    endpoint: ""
    # A Secret with the entries `access-key` and `secret-key`. Without it, the servers use their service account's role.
    keysSecret: { name: "" }

# Pools by name, each with what it changes of `workerDefaults` or `runnerDefaults`. The name is the pool's value of the
# platform property `Pool`. Actions that name none go to the workers `default`, and runs to the runners `workflows`.
workers: {}
runners: {}

workerDefaults:
  # What lets bubblewrap work in the pod:
  #   userNamespace  A user namespace, with no seccomp or AppArmor profile and an unmasked /proc. It needs Kubernetes 1.33.
  #   privileged     A privileged container, still as a plain user.
  #   none           Nothing. Actions are not sandboxed, and can read the worker's key.
  sandbox: userNamespace
  slots: 4
  cacheSize: 20G
  # The worker keeps its actions within the memory limit.
  resources:
    requests: { cpu: "4", memory: 8Gi }
    limits: { memory: 8Gi }
  # A stopping pod hands its jobs back to the queue 30 seconds before this ends.
  gracePeriodSeconds: 600
  # `replicas` counts only if `autoscaling` is off.
  replicas: 2
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 20
    # How long the demand must stay low before pods are removed.
    scaleDownSeconds: 300
  maxUnavailable: 25%
  # The default is the server's image. Actions see the image's compilers, so most pools need one of their own.
  image: {}
  # The server's address. The default is its Service.
  remote: ""
  # Other platform properties to offer.
  platform: {}
  # The source of the volume for the work directory. The default is an emptyDir.
  workVolume: {}
  serviceAccountName: ""
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  podSecurityContext: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

# A pool of runners also takes the keys of `workerDefaults` from `image` on, which it does not inherit.
runnerDefaults:
  # recycled     No privileges. Runs are not confined, and can read the runner's key.
  # snapshotted  A privileged container, as root.
  # vm           A privileged container, as a plain user.
  workspaces: recycled
  slots: 1
  cacheSize: 20G
  resources:
    requests: { cpu: "3", memory: 10Gi }
    limits: { memory: 10Gi }
  gracePeriodSeconds: 1800
  replicas: 1
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 10
    scaleDownSeconds: 1800
  maxUnavailable: 1

# What scales the pools that have `autoscaling.enabled`. Both read the metric kiln_slots_wanted from Prometheus.
autoscaler:
  # `keda` can scale to zero. `hpa` needs an adapter that serves the metric as an external one.
  kind: keda
  prometheusUrl: ""
  # If Prometheus asks for credentials: a TriggerAuthentication of yours, and KEDA's `authModes` for it.
  authenticationName: ""
  authModes: bearer

service:
  type: ClusterIP
  grpcPort: 50051
  httpPort: 8080
  annotations: {}

# Each of the two has an Ingress if it has a host. The annotations are added to those that suit ingress-nginx.
ingress:
  className: ""
  # Whether clients reach the ingress over TLS. With no `tlsSecret`, the controller uses its default certificate.
  tls: true
  grpc:
    host: ""
    tlsSecret: { name: "" }
    annotations: {}
  http:
    host: ""
    tlsSecret: { name: "" }
    annotations: {}

serviceMonitor:
  enabled: false
  interval: 15s
  # The labels by which your Prometheus selects ServiceMonitors.
  labels: {}
