{{/* The server's config file. It holds no secret: those come from variables and from files in /run/kiln. */}}

{{- define "kiln.config" -}}
{{- $name := include "kiln.fullname" . -}}
{{- $host := include "kiln.serviceHost" . -}}
{{- $hosts := list $name (printf "%s.%s" $name .Release.Namespace) $host (printf "%s.%s" $host .Values.clusterDomain) -}}
{{- $hosts = concat $hosts (list .Values.ingress.http.host) .Values.extraHosts | compact -}}
{{- $isFleet := eq .Values.mode "fleet" -}}
server:
  - !channel
    address: {{ include "kiln.listenAddress" (list . .Values.service.grpcPort) }}
    insecure-mode: {{ not .Values.tlsSecret.name }}
    {{- if .Values.tlsSecret.name }}
    credentials:
      tls-server-key: /run/kiln/tls/tls.key
      tls-server-cert: /run/kiln/tls/tls.crt
    {{- end }}

http:
  address: {{ include "kiln.listenAddress" (list . .Values.service.httpPort) }}
  hosts: {{ toJson $hosts }}
  public-url: {{ include "kiln.publicUrl" . | quote }}
{{- with include "kiln.publicGrpcUrl" . }}

public-grpc-url: {{ quote . }}
{{- end }}

connections:
  {{- include (ternary "kiln.fleetConnections" "kiln.singleConnections" $isFleet) . | nindent 2 }}

authorization:
  method: keys
  api-keys:
    sql: *sql
  provisioned-keys:
    worker: !expand-vars ${KILN_WORKER_KEY:-}
    read: !expand-vars ${KILN_READ_KEY:-}
    admin: !expand-vars ${KILN_ADMIN_KEY:-}
  {{- with .Values.anonymousRole }}
  anonymous-role: {{ . }}
  {{- end }}
  {{- with .Values.signIn.oidc }}
  oidc:
    {{- toYaml . | nindent 4 }}
    {{- if $.Values.signIn.clientSecret.name }}
    client-secret-file: /run/kiln/oidc/client-secret
    {{- end }}
  {{- end }}
  {{- with .Values.signIn.trustedIssuers }}
  trusted-issuers:
    {{- toYaml . | nindent 4 }}
  {{- end }}

builds:
  {{- if $isFleet }}
  sql: *sql
  redis: *redis
  {{- else }}
  connection-string: sqlite:////var/lib/kiln/data/builds.sqlite
  {{- end }}
  {{- if .Values.encryptionSecret.name }}
  secret-key: /run/kiln/encryption/secret-key
  {{- end }}

{{- $drain := dict "drain" (printf "%ds" (int .Values.server.drainSeconds)) "drain-delay" (printf "%ss" (include "kiln.drainDelaySeconds" .)) }}

limits: {{ merge $drain .Values.limits | toJson }}

{{- if or .Values.workers .Values.runners }}

autoscaled-pools:
  workers: {{ keys .Values.workers | sortAlpha | toJson }}
  runners: {{ keys .Values.runners | sortAlpha | toJson }}
{{- else if not $isFleet }}

fixed-fleet: true
{{- end }}

{{ include (ternary "kiln.fleetStores" "kiln.singleStores" $isFleet) . }}

instances:
  - name: "*"
    services:
      - !cas
        storage: *store
      - !bytestream
        storage: *store
      - !action-cache
        cache: *results
      - !execution
        scheduler: !sql-scheduler
          sql: *sql
          storage: *store
          action-cache: *results
          property-set: !open-property-set
      - !logstream
        {{- if $isFleet }}
        stream-storage: !redis-logstream-storage
          redis: *redis
        {{- else }}
        stream-storage: !sql-logstream-storage
          connection-string: sqlite:////var/lib/kiln/data/logs.sqlite
        {{- end }}
      - !remote-asset
{{- with .Values.extraConfig }}

{{ . }}
{{- end }}
{{- end }}

{{- define "kiln.singleConnections" -}}
- !sql-connection &sql
  connection-string: sqlite:////var/lib/kiln/data/kiln.sqlite
{{- end }}

{{- define "kiln.singleStores" -}}
{{- $single := .Values.single -}}
data-dir: /var/lib/kiln/data

worker:
  slots: {{ $single.worker.slots }}
  cache-size: {{ $single.worker.cacheSize }}
  sandbox: {{ include "kiln.sandboxKind" $single.worker.sandbox }}

storages:
  - !embedded-storage &store
    path: /var/lib/kiln/data/store
    max-size: {{ $single.cacheSize }}

caches:
  - !embedded-action-cache &results
    storage: *store
{{- end }}

{{- define "kiln.fleetConnections" -}}
{{- $redis := .Values.fleet.redis -}}
- !sql-connection &sql
  connection-string: !expand-vars $KILN_DATABASE_URL
  automigrate: {{ not .Values.fleet.migration.enabled }}
- !redis-connection &redis
  {{- with $redis.sentinel.addresses }}
  sentinels: {{ toJson . }}
  {{- else }}
  host: {{ quote $redis.host }}
  port: {{ $redis.port }}
  {{- end }}
  {{- with $redis.username }}
  username: {{ quote . }}
  {{- end }}
  password: !expand-vars ${KILN_REDIS_PASSWORD:-}
  {{- if $redis.caSecret.name }}
  credentials:
    tls-server-cert: /run/kiln/redis-ca/ca.crt
  {{- else if $redis.tls }}
  tls: true
  {{- end }}
  {{- with $redis.sentinel.masterName }}
  sentinel-master-name: {{ quote . }}
  {{- with $redis.sentinel.username }}
  sentinel-username: {{ quote . }}
  {{- end }}
  sentinel-password: !expand-vars ${KILN_SENTINEL_PASSWORD:-}
  {{- end }}
{{- end }}

{{- define "kiln.fleetStores" -}}
{{- $fleet := .Values.fleet -}}
storages:
  - !sql-index &store
    sql: *sql
    max-inline-blob-size: 1024
    refresh-accesstime-older-than: 60
    storage: !with-cache-storage
      cache: !lru-storage
        size: {{ $fleet.memoryCacheSize }}
      fallback: !s3-storage
        bucket: {{ quote $fleet.s3.bucket }}
        {{- with $fleet.s3.region }}
        region: {{ quote . }}
        {{- end }}
        {{- with $fleet.s3.endpoint }}
        endpoint: {{ quote . }}
        {{- end }}
        {{- if $fleet.s3.keysSecret.name }}
        access-key: !expand-vars $KILN_S3_ACCESS_KEY
        secret-key: !expand-vars $KILN_S3_SECRET_KEY
        {{- end }}

caches:
  - !redis-action-cache &results
    redis: *redis
    storage: *store

cleanup:
  - index: *store
    high-watermark: {{ $fleet.highWatermark }}
    low-watermark: {{ $fleet.lowWatermark }}
    only-if-unused-for: 3h
    interval: 10m
{{- end }}
