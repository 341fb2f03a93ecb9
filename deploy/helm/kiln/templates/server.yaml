{{- $name := include "kiln.fullname" . }}
{{- $metadata := include "kiln.metadata" (list . "server" $name) }}
{{- $selector := include "kiln.selectorLabels" (list . "server") }}
{{- $server := .Values.server }}
{{- $isFleet := eq .Values.mode "fleet" }}
{{- $access := "restricted" }}
{{- if and (not $isFleet) .Values.single.worker.slots }}
{{- $access = include "kiln.sandboxAccess" .Values.single.worker.sandbox }}
{{- end }}
{{- $pod := dict "root" . "values" $server "access" $access }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $metadata | nindent 2 }}
data:
  server.yml: |
    {{- include "kiln.config" . | nindent 4 }}
---
apiVersion: apps/v1
kind: {{ ternary "Deployment" "StatefulSet" $isFleet }}
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  {{- if $isFleet }}
  replicas: {{ .Values.fleet.replicas }}
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  {{- else }}
  replicas: 1
  serviceName: {{ $name }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: {{ .Values.single.volume.size }} }
        {{- with .Values.single.volume.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- end }}
  template:
    metadata:
      labels: {{ merge (fromYaml $selector) $server.podLabels | toJson }}
      annotations: {{ merge (dict "checksum/config" (include "kiln.config" . | sha256sum)) $server.podAnnotations | toJson }}
    spec:
      {{- include "kiln.podSettings" $pod | nindent 6 }}
      serviceAccountName: {{ include "kiln.serviceAccountName" . }}
      terminationGracePeriodSeconds: {{ add (include "kiln.drainDelaySeconds" .) (mul 2 $server.drainSeconds) 30 }}
      {{- if $isFleet }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ fromYaml $selector | toJson }}
        {{- end }}
      {{- end }}
      containers:
        - name: server
          {{- include "kiln.containerSettings" $pod | nindent 10 }}
          args: {{ concat (list "server" "start" "/etc/kiln/server.yml") $server.extraArgs | toJson }}
          {{- with include "kiln.serverEnv" (list . .Values.fleet.database.urlSecret) | trim }}
          env:
            {{- . | nindent 12 }}
          {{- end }}
          ports:
            - { name: grpc, containerPort: {{ .Values.service.grpcPort }} }
            - { name: http, containerPort: {{ .Values.service.httpPort }} }
          {{- include "kiln.probes" (ternary "HTTP" "HTTPS" (not .Values.tlsSecret.name)) | nindent 10 }}
          volumeMounts:
            {{- include "kiln.serverVolumeMounts" . | nindent 12 }}
            {{- if not $isFleet }}
            - { name: data, mountPath: /var/lib/kiln }
            {{- end }}
      volumes:
        {{- include "kiln.serverVolumes" (list . $name) | nindent 8 }}
{{- /* A budget for one machine could only allow every eviction, or block a node's drain for good. */}}
{{- if $isFleet }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.fleet.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
{{- if .Values.serviceAccount.create }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "kiln.metadata" (list . "server" (include "kiln.serviceAccountName" .)) | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
automountServiceAccountToken: false
{{- end }}
