{{- range $pool := include "kiln.pools" . | fromJsonArray }}
{{- $metadata := include "kiln.metadata" (list $ .component .fullname) }}
{{- $selector := include "kiln.selectorLabels" (list $ .component) }}
{{- $isWorker := eq .kind "worker" }}
{{- $access := "" }}
{{- if $isWorker }}
{{- $access = include "kiln.sandboxAccess" .sandbox }}
{{- else }}
{{- $access = get (dict "recycled" "restricted" "snapshotted" "root" "vm" "privileged") .workspaces }}
{{- end }}
{{- $pod := dict "root" $ "values" $pool "access" $access }}
{{- $remote := .remote | default (include "kiln.serviceGrpcUrl" $) }}
{{- $hasCa := and $.Values.tlsSecret.name $.Values.tlsSecret.caKey (not .remote) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  {{- if not .autoscaling.enabled }}
  replicas: {{ int .replicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (fromYaml $selector) (.podLabels | default dict) | toJson }}
      annotations: {{ .podAnnotations | default dict | toJson }}
    spec:
      {{- include "kiln.podSettings" $pod | nindent 6 }}
      {{- with .serviceAccountName }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      terminationGracePeriodSeconds: {{ int .gracePeriodSeconds }}
      containers:
        - name: {{ .kind }}
          {{- include "kiln.containerSettings" $pod | nindent 10 }}
          args:
            - {{ .kind }}
            - --remote={{ $remote }}
            {{- if $hasCa }}
            - --server-cert=/run/kiln/ca/ca.crt
            {{- end }}
            - --slots={{ int .slots }}
            - --work-dir=/var/cache/kiln/work
            - --cache-size={{ .cacheSize }}
            - --drain-timeout={{ sub .gracePeriodSeconds 30 }}s
            - --health-address={{ include "kiln.listenAddress" (list $ 8081) | trimAll "\"" }}
            - --platform=Pool={{ .name }}
            {{- range $key, $value := .platform }}
            - {{ printf "--platform=%s=%s" $key $value | quote }}
            {{- end }}
            {{- if $isWorker }}
            - --sandbox={{ include "kiln.sandboxKind" .sandbox }}
            {{- /* Actions with no `Pool` count towards the demand for `default`, so only that pool takes them. */}}
            {{- if ne .name "default" }}
            - --reserved
            {{- end }}
            {{- else }}
            - --workspaces={{ .workspaces }}
            {{- with include "kiln.publicGrpcUrl" $ }}
            - --server-alias={{ . }}
            {{- end }}
            {{- end }}
            {{- range .extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            {{- include "kiln.secretVariable" (list "KILN_API_KEY" $.Values.keysSecret.name "worker") | trim | nindent 12 }}
            {{- range .extraEnv }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - { name: http, containerPort: 8081 }
          {{- include "kiln.probes" "HTTP" | nindent 10 }}
          volumeMounts:
            - { name: work, mountPath: /var/cache/kiln }
            - { name: tmp, mountPath: /tmp }
            {{- if $hasCa }}
            - { name: ca, mountPath: /run/kiln/ca, readOnly: true }
            {{- end }}
            {{- range .extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {{ merge (dict "name" "work") (.workVolume | default (dict "emptyDir" dict)) | toJson }}
        - { name: tmp, emptyDir: {} }
        {{- if $hasCa }}
        # The pod gets only the CA's certificate, and not the server's private key.
        - name: ca
          secret:
            secretName: {{ quote $.Values.tlsSecret.name }}
            items: [{ key: {{ quote $.Values.tlsSecret.caKey }}, path: ca.crt }]
        {{- end }}
        {{- range .extraVolumes }}
        - {{ toJson . }}
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: {{ .maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
