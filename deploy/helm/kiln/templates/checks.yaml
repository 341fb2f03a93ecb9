{{- /* Refuses the combinations of values that values.schema.json cannot explain well. This file renders nothing. */ -}}
{{- if eq .Values.mode "fleet" }}
{{- $fleet := .Values.fleet }}
{{- if not $fleet.database.urlSecret.name }}{{ fail "a fleet needs fleet.database.urlSecret.name: a Secret with PostgreSQL's URL" }}{{ end }}
{{- if not (or $fleet.redis.host $fleet.redis.sentinel.addresses) }}{{ fail "a fleet needs fleet.redis.host, or fleet.redis.sentinel.addresses" }}{{ end }}
{{- if and $fleet.redis.sentinel.addresses (not $fleet.redis.sentinel.masterName) }}{{ fail "fleet.redis.sentinel.addresses needs masterName" }}{{ end }}
{{- if not $fleet.s3.bucket }}{{ fail "a fleet needs fleet.s3.bucket" }}{{ end }}
{{- end }}

{{- if and (or .Values.workers .Values.runners .Values.serviceMonitor.enabled) (not .Values.keysSecret.name) }}
{{- fail "workers, runners and the ServiceMonitor need API keys: create a Secret as docs/kubernetes.md shows, and set keysSecret.name" }}
{{- end }}

{{- if hasKey .Values.signIn.oidc "client-secret" }}
{{- fail "signIn.oidc is stored in a ConfigMap; put the client secret in a Secret, and set signIn.clientSecret.name" }}
{{- end }}

{{- if or (hasKey .Values.limits "drain") (hasKey .Values.limits "drain-delay") }}
{{- fail "set server.drainSeconds and server.drainDelaySeconds instead of those limits, so that the pod's grace period follows" }}
{{- end }}

{{- if and .Values.ingress.grpc.host (eq .Values.ingress.grpc.host .Values.ingress.http.host) }}
{{- fail "ingress.grpc.host and ingress.http.host must differ, since an Ingress routes by host and path alone" }}
{{- end }}

{{- range include "kiln.pools" . | fromJsonArray }}
{{- if .autoscaling.enabled }}
{{- $path := printf "%ss.%s.autoscaling" .kind .name }}
{{- if gt (int .autoscaling.minReplicas) (int .autoscaling.maxReplicas) }}{{ fail (printf "%s.minReplicas is above maxReplicas" $path) }}{{ end }}
{{- if eq $.Values.autoscaler.kind "hpa" }}
{{- if not .autoscaling.minReplicas }}{{ fail (printf "%s.minReplicas can be 0 only if autoscaler.kind is keda" $path) }}{{ end }}
{{- else if not $.Values.autoscaler.prometheusUrl }}
{{- fail (printf "%s needs autoscaler.prometheusUrl: the Prometheus that scrapes Kiln" $path) }}
{{- end }}
{{- end }}
{{- end }}
