{{- if .Values.serviceMonitor.enabled }}
{{- $metadata := include "kiln.metadata" (list . "server" (include "kiln.fullname" .)) | fromYaml }}
{{- $tls := .Values.tlsSecret }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- merge $metadata (dict "labels" .Values.serviceMonitor.labels) | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "kiln.selectorLabels" (list . "server") | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      authorization:
        credentials: { name: {{ quote .Values.keysSecret.name }}, key: read }
      {{- if $tls.name }}
      scheme: https
      tlsConfig:
        serverName: {{ include "kiln.serviceHost" . }}
        {{- with $tls.caKey }}
        ca:
          secret: { name: {{ quote $tls.name }}, key: {{ quote . }} }
        {{- end }}
      {{- end }}
{{- end }}
