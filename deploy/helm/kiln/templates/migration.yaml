{{- if and (eq .Values.mode "fleet") .Values.fleet.migration.enabled }}
{{- $name := printf "%s-migrate" (include "kiln.fullname" .) }}
{{- $metadata := include "kiln.metadata" (list . "migration" $name) }}
{{- $fleet := .Values.fleet }}
{{- $database := ternary $fleet.database.urlSecret $fleet.migration.urlSecret (not $fleet.migration.urlSecret.name) }}
{{- $pod := dict "root" . "values" .Values.server "access" "restricted" }}
# A hook runs before the release's own ConfigMap and service account exist, so it brings a config and uses neither.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  server.yml: |
    {{- include "kiln.config" . | nindent 4 }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 3
  template:
    metadata:
      labels: {{ merge (include "kiln.selectorLabels" (list . "migration") | fromYaml) .Values.server.podLabels | toJson }}
    spec:
      {{- include "kiln.podSettings" $pod | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: migrate
          {{- include "kiln.containerSettings" $pod | nindent 10 }}
          args: [migrate, /etc/kiln/server.yml]
          env:
            {{- include "kiln.serverEnv" (list . $database) | trim | nindent 12 }}
          volumeMounts:
            {{- include "kiln.serverVolumeMounts" . | nindent 12 }}
      volumes:
        {{- include "kiln.serverVolumes" (list . $name) | nindent 8 }}
{{- end }}
