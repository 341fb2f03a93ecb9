{{- $name := include "kiln.fullname" . }}
{{- range $port := list "grpc" "http" }}
{{- $ingress := get $.Values.ingress $port }}
{{- if $ingress.host }}
{{- $protocol := printf "%s%s" (upper $port) (ternary "" "S" (not $.Values.tlsSecret.name)) }}
{{- /* By default nginx refuses a blob over 1 MB, stores an upload before it passes it on, and ends a quiet call after a minute. */}}
{{- $nginx := dict "backend-protocol" $protocol "proxy-body-size" "0" "proxy-request-buffering" "off" "proxy-read-timeout" "600" "proxy-send-timeout" "600" }}
{{- if eq $port "grpc" }}
{{- /* A broken upload can be resumed only on the replica that received its start. */}}
{{- $_ := set $nginx "upstream-hash-by" "$remote_addr" }}
{{- end }}
{{- $annotations := dict }}
{{- range $key, $value := $nginx }}{{ $_ := set $annotations (printf "nginx.ingress.kubernetes.io/%s" $key) $value }}{{ end }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "kiln.metadata" (list $ "server" (printf "%s-%s" $name $port)) | nindent 2 }}
  annotations:
    {{- mergeOverwrite $annotations $ingress.annotations | toYaml | nindent 4 }}
spec:
  {{- with $.Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if $.Values.ingress.tls }}
  tls:
    - hosts: [{{ quote $ingress.host }}]
      {{- with $ingress.tlsSecret.name }}
      secretName: {{ quote . }}
      {{- end }}
  {{- end }}
  rules:
    - host: {{ quote $ingress.host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ $name }}
                port: { name: {{ $port }} }
{{- end }}
{{- end }}
