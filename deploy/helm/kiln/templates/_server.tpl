{{/* The variables and files that the server's config refers to. The migration reads the same config, so it has them too. */}}

{{/* Takes a list of the root context and the Secret that holds the database's URL. */}}
{{- define "kiln.serverEnv" -}}
{{- $values := (index . 0).Values -}}
{{- $database := index . 1 -}}
{{- $keys := $values.keysSecret.name -}}
{{- include "kiln.secretVariable" (list "KILN_WORKER_KEY" $keys "worker" (not (or $values.workers $values.runners))) }}
{{- include "kiln.secretVariable" (list "KILN_READ_KEY" $keys "read" (not $values.serviceMonitor.enabled)) }}
{{- include "kiln.secretVariable" (list "KILN_ADMIN_KEY" $keys "admin" true) }}
{{- if eq $values.mode "fleet" }}
{{- $redis := $values.fleet.redis }}
{{- include "kiln.secretVariable" (list "KILN_DATABASE_URL" $database.name $database.key) }}
{{- include "kiln.secretVariable" (list "KILN_REDIS_PASSWORD" $redis.passwordSecret.name $redis.passwordSecret.key) }}
{{- include "kiln.secretVariable" (list "KILN_SENTINEL_PASSWORD" $redis.sentinel.passwordSecret.name $redis.sentinel.passwordSecret.key) }}
{{- include "kiln.secretVariable" (list "KILN_S3_ACCESS_KEY" $values.fleet.s3.keysSecret.name "access-key") }}
{{- include "kiln.secretVariable" (list "KILN_S3_SECRET_KEY" $values.fleet.s3.keysSecret.name "secret-key") }}
{{- end }}
{{- range $values.server.extraEnv }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* Gives a JSON map from each directory in /run/kiln to the volume source of its Secret. No sandbox sees /run. */}}
{{- define "kiln.serverSecrets" -}}
{{- $secrets := dict -}}
{{- with .Values.tlsSecret.name }}{{ $_ := set $secrets "tls" (dict "secretName" .) }}{{ end -}}
{{- $files := list (list "encryption" .Values.encryptionSecret "secret-key") (list "oidc" .Values.signIn.clientSecret "client-secret") -}}
{{- if eq .Values.mode "fleet" -}}
{{- $files = append $files (list "database-ca" .Values.fleet.database.caSecret "ca.crt") -}}
{{- $files = append $files (list "redis-ca" .Values.fleet.redis.caSecret "ca.crt") -}}
{{- end -}}
{{- range $files -}}
{{- $secret := index . 1 -}}
{{- if $secret.name -}}
{{- $_ := set $secrets (first .) (dict "secretName" $secret.name "items" (list (dict "key" $secret.key "path" (last .)))) -}}
{{- end -}}
{{- end -}}
{{- toJson $secrets -}}
{{- end }}

{{/* No mount has a subPath, with which Kubernetes would not update a renewed certificate. */}}
{{- define "kiln.serverVolumeMounts" -}}
- { name: config, mountPath: /etc/kiln, readOnly: true }
- { name: tmp, mountPath: /tmp }
{{- range $name, $_ := include "kiln.serverSecrets" . | fromJson }}
- { name: {{ $name }}, mountPath: /run/kiln/{{ $name }}, readOnly: true }
{{- end }}
{{- range .Values.server.extraVolumeMounts }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* Takes a list of the root context and the ConfigMap's name. */}}
{{- define "kiln.serverVolumes" -}}
- { name: config, configMap: { name: {{ index . 1 }} } }
- { name: tmp, emptyDir: {} }
{{- range $name, $source := include "kiln.serverSecrets" (index . 0) | fromJson }}
- { name: {{ $name }}, secret: {{ toJson $source }} }
{{- end }}
{{- range (index . 0).Values.server.extraVolumes }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* One machine has no other replica to send calls to, so a delay would only lengthen its restart. */}}
{{- define "kiln.drainDelaySeconds" -}}
{{ ternary .Values.server.drainDelaySeconds 0 (eq .Values.mode "fleet") }}
{{- end }}
