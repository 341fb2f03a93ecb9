{{/* The names, labels and addresses that several resources share. Each takes the root context unless it says otherwise. */}}

{{- define "kiln.fullname" -}}
{{- $default := ternary .Release.Name (printf "%s-kiln" .Release.Name) (contains "kiln" .Release.Name) -}}
{{- .Values.fullnameOverride | default $default | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{/* Takes a list of the root context and the component's name. */}}
{{- define "kiln.selectorLabels" -}}
app.kubernetes.io/name: kiln
app.kubernetes.io/instance: {{ (index . 0).Release.Name | quote }}
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{/* Takes a list of the root context, the component's name and the resource's name. */}}
{{- define "kiln.metadata" -}}
{{- $root := index . 0 -}}
name: {{ index . 2 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "kiln.selectorLabels" . | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  helm.sh/chart: {{ $root.Chart.Name }}-{{ $root.Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "kiln.serviceAccountName" -}}
{{- .Values.serviceAccount.name | default (ternary (include "kiln.fullname" .) "default" .Values.serviceAccount.create) -}}
{{- end }}

{{- define "kiln.serviceHost" -}}
{{ include "kiln.fullname" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "kiln.serviceGrpcUrl" -}}
grpc{{ if .Values.tlsSecret.name }}s{{ end }}://{{ include "kiln.serviceHost" . }}:{{ .Values.service.grpcPort }}
{{- end }}

{{- define "kiln.publicUrl" -}}
{{- if .Values.publicUrl -}}
{{ .Values.publicUrl }}
{{- else if .Values.ingress.http.host -}}
http{{ if .Values.ingress.tls }}s{{ end }}://{{ .Values.ingress.http.host }}
{{- else -}}
http{{ if .Values.tlsSecret.name }}s{{ end }}://{{ include "kiln.serviceHost" . }}:{{ .Values.service.httpPort }}
{{- end -}}
{{- end }}

{{/* This is empty if gRPC has no address outside the cluster. */}}
{{- define "kiln.publicGrpcUrl" -}}
{{- if .Values.publicGrpcUrl -}}
{{ .Values.publicGrpcUrl }}
{{- else if .Values.ingress.grpc.host -}}
{{ printf (ternary "grpcs://%s" "grpc://%s:80" .Values.ingress.tls) .Values.ingress.grpc.host }}
{{- end -}}
{{- end }}

{{/* Takes a list of the root context and a port. */}}
{{- define "kiln.listenAddress" -}}
{{- $host := (index . 0).Values.listenHost -}}
{{ printf (ternary "[%s]:%d" "%s:%d" (contains ":" $host)) $host (int (index . 1)) | quote }}
{{- end }}

{{/* Gives every pool of workers and runners, with its defaults applied, as a JSON list. */}}
{{- define "kiln.pools" -}}
{{- $pools := list -}}
{{- range $kind := list "worker" "runner" -}}
{{- range $name, $own := get $.Values (printf "%ss" $kind) -}}
{{- $pool := mergeOverwrite (deepCopy (get $.Values (printf "%sDefaults" $kind))) (deepCopy ($own | default dict)) -}}
{{- $component := printf "%s-%s" $kind $name -}}
{{- $names := dict "kind" $kind "name" $name "component" $component "fullname" (printf "%s-%s" (include "kiln.fullname" $) $component) -}}
{{- $pools = append $pools (merge $pool $names) -}}
{{- end -}}
{{- end -}}
{{- toJson $pools -}}
{{- end }}
