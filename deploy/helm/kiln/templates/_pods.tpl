{{/* The parts that the pods of servers, workers, runners and the migration share. */}}

{{/*
Gives a pod's settings other than its containers and volumes. It takes a dict of `root`, `values` (`server` or a pool)
and `access`, which is one of:
  restricted     Meets the Pod Security Standard of that name.
  userNamespace  Lets a plain user create namespaces and mount /proc, as bubblewrap does.
  privileged     Also gives that user the node's devices.
  root           Gives everything.
*/}}
{{- define "kiln.podSettings" -}}
{{- $user := dict "runAsNonRoot" true "runAsUser" 1000 "runAsGroup" 1000 "fsGroup" 1000 "fsGroupChangePolicy" "OnRootMismatch" -}}
{{- if eq .access "root" }}{{ $user = dict "runAsUser" 0 "runAsGroup" 0 }}{{ end -}}
automountServiceAccountToken: false
# Kubernetes would otherwise set variables such as KILN_REDIS_PORT for the namespace's Services.
enableServiceLinks: false
{{- if eq .access "userNamespace" }}
hostUsers: false
{{- end }}
securityContext: {{ mergeOverwrite $user (.values.podSecurityContext | default dict) | toJson }}
{{- with .root.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $key, $value := pick .values "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* Gives a container's image, resources and security context. It takes the same dict as kiln.podSettings. */}}
{{- define "kiln.containerSettings" -}}
{{- $image := mergeOverwrite (deepCopy .root.Values.image) (.values.image | default dict) -}}
{{- $repository := required "set image.repository to an image that you built from deploy/Dockerfile" $image.repository -}}
image: {{ printf "%s:%s" $repository ($image.tag | default .root.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
resources: {{ toJson .values.resources }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  readOnlyRootFilesystem: {{ ne .access "root" }}
  {{- if has .access (list "privileged" "root") }}
  privileged: true
  {{- else }}
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
  {{- end }}
  {{- if eq .access "restricted" }}
  seccompProfile: { type: RuntimeDefault }
  {{- else if eq .access "userNamespace" }}
  seccompProfile: { type: Unconfined }
  appArmorProfile: { type: Unconfined }
  procMount: Unmasked
  {{- end }}
{{- end }}

{{/* Takes a value of `sandbox`, and gives the `access` that it needs. */}}
{{- define "kiln.sandboxAccess" -}}
{{ ternary "restricted" . (eq . "none") }}
{{- end }}

{{/* Takes a value of `sandbox`. Kiln's own `auto` is never used, since it would fall back to no sandbox. */}}
{{- define "kiln.sandboxKind" -}}
{{ ternary "none" "bubblewrap" (eq . "none") }}
{{- end }}

{{/* Takes the scheme of the port `http`. A server opens its ports only after its stores, which can take minutes. */}}
{{- define "kiln.probes" -}}
startupProbe:
  httpGet: { path: /healthz, port: http, scheme: {{ . }} }
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 300
readinessProbe:
  httpGet: { path: /readyz, port: http, scheme: {{ . }} }
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 3
livenessProbe:
  httpGet: { path: /healthz, port: http, scheme: {{ . }} }
  periodSeconds: 15
  timeoutSeconds: 10
  failureThreshold: 6
{{- end }}

{{/* Takes a list of a variable's name, a Secret's name, its entry, and optionally whether the entry may be missing. */}}
{{- define "kiln.secretVariable" -}}
{{- if index . 1 }}
- name: {{ index . 0 }}
  valueFrom:
    secretKeyRef: { name: {{ index . 1 | quote }}, key: {{ index . 2 | quote }}{{ if and (eq (len .) 4) (last .) }}, optional: true{{ end }} }
{{- end }}
{{- end }}
