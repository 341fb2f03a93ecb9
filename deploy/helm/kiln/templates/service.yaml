{{- $isPlain := not .Values.tlsSecret.name }}
apiVersion: v1
kind: Service
metadata:
  {{- include "kiln.metadata" (list . "server" (include "kiln.fullname" .)) | nindent 2 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "kiln.selectorLabels" (list . "server") | nindent 4 }}
  {{- if eq .Values.mode "fleet" }}
  # A broken upload can be resumed only on the replica that received its start.
  sessionAffinity: ClientIP
  {{- end }}
  ports:
    - { name: grpc, port: {{ .Values.service.grpcPort }}, targetPort: grpc, appProtocol: {{ ternary "kubernetes.io/h2c" "https" $isPlain }} }
    - { name: http, port: {{ .Values.service.httpPort }}, targetPort: http, appProtocol: {{ ternary "http" "https" $isPlain }} }
