{{- $autoscaler := .Values.autoscaler }}
{{- $service := include "kiln.fullname" . }}
{{- range include "kiln.pools" . | fromJsonArray }}
{{- if .autoscaling.enabled }}
{{- /* A build's demand arrives all at once, so a pool may grow to its limit in one step. */}}
{{- $up := dict "stabilizationWindowSeconds" 0 "policies" (list (dict "type" "Pods" "value" (int .autoscaling.maxReplicas) "periodSeconds" 15)) }}
{{- $behavior := dict "scaleUp" $up "scaleDown" (dict "stabilizationWindowSeconds" (int .autoscaling.scaleDownSeconds)) }}
---
{{- if eq $autoscaler.kind "keda" }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "kiln.metadata" (list $ .component .fullname) | nindent 2 }}
spec:
  scaleTargetRef: { name: {{ .fullname }} }
  minReplicaCount: {{ int .autoscaling.minReplicas }}
  maxReplicaCount: {{ int .autoscaling.maxReplicas }}
  pollingInterval: 10
  cooldownPeriod: {{ int .autoscaling.scaleDownSeconds }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior: {{ toJson $behavior }}
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: {{ quote $autoscaler.prometheusUrl }}
        # Every replica reports the whole shared queue, so a sum would count each job once for each of them.
        query: max(kiln_slots_wanted{namespace="{{ $.Release.Namespace }}",service="{{ $service }}",kind="{{ .kind }}",worker_pool="{{ .name }}"})
        threshold: {{ int .slots | quote }}
        # While no replica is scraped, the demand is unknown and not zero, and the pool keeps its size.
        ignoreNullValues: "false"
        {{- if $autoscaler.authenticationName }}
        authModes: {{ quote $autoscaler.authModes }}
      authenticationRef: { name: {{ quote $autoscaler.authenticationName }} }
        {{- end }}
{{- else }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "kiln.metadata" (list $ .component .fullname) | nindent 2 }}
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: {{ .fullname }} }
  minReplicas: {{ int .autoscaling.minReplicas }}
  maxReplicas: {{ int .autoscaling.maxReplicas }}
  behavior: {{ toJson $behavior }}
  metrics:
    - type: External
      external:
        metric:
          name: kiln_slots_wanted
          selector:
            matchLabels: {{ dict "service" $service "kind" .kind "worker_pool" .name | toJson }}
        target: { type: AverageValue, averageValue: {{ int .slots | quote }} }
{{- end }}
{{- end }}
{{- end }}
