{{- define "doorward.name" -}}
{{- ternary .Release.Name (printf "%s-doorward" .Release.Name) (contains "doorward" .Release.Name) | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{- define "doorward.selector" -}}
app.kubernetes.io/name: doorward
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "doorward.labels" -}}
{{ include "doorward.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "doorward.metadata" -}}
name: {{ include "doorward.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "doorward.labels" . | nindent 2 }}
{{- end -}}

{{/* "sqlite", "postgres" or nothing. It is read from the policy, so no switch can be left off. */}}
{{- define "doorward.store" -}}
{{- if hasKey (fromYaml .Values.policy) "approvals" -}}
{{- ternary "sqlite" "postgres" (empty .Values.approvals.postgres.secret) -}}
{{- end -}}
{{- end -}}

{{/* What the policy needs of its own cluster. With nothing, the pods get no token and no role. */}}
{{- define "doorward.clusterRules" -}}
{{- $policy := fromYaml .Values.policy -}}
{{- $asks := dict -}}
{{- range get $policy "authenticators" | default dict -}}
{{- if and (hasKey . "token_review") (not (dig "token_review" "url" "" .)) }}{{ $_ := set $asks "tokens" true }}{{ end -}}
{{- end -}}
{{- range get $policy "backends" | default dict -}}
{{- if and (eq (get . "protocol") "subject_access_review") (not .url) }}{{ $_ := set $asks "access" true }}{{ end -}}
{{- end -}}
{{- if hasKey $policy "kubernetes" }}
- apiGroups: [doorward.io]
  resources: [accesspolicies, mcpwebhookconfigs]
  verbs: [list, watch]
- apiGroups: [doorward.io]
  resources: [accesspolicies/status, mcpwebhookconfigs/status]
  verbs: [patch]
{{- end -}}
{{- if $asks.tokens }}
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
{{- end -}}
{{- if $asks.access }}
- apiGroups: [authorization.k8s.io]
  resources: [subjectaccessreviews]
  verbs: [create]
{{- end -}}
{{- end -}}

{{/* The part of the policy that has to agree with the pod. */}}
{{- define "doorward.server" -}}
{{- $listen := .Values.listen -}}
version: 1
listen:
  admin: "{{ $listen.address }}:9192"
  {{- $ports := dict "grpc" 9191 }}
  {{- if $listen.http }}{{ $_ := set $ports "http" 9193 }}{{ end }}
  {{- if $listen.forwardAuth }}{{ $_ := set $ports "forward_auth" 9194 }}{{ end }}
  {{- range $name, $port := $ports }}
  {{ $name }}:
    address: "{{ $listen.address }}:{{ $port }}"
    {{- if eq $name "forward_auth" }}
    proxy: {{ $listen.forwardAuth }}
    {{- end }}
    {{- if $listen.tlsSecret }}
    tls:
      cert_file: /etc/doorward/tls/tls.crt
      key_file: /etc/doorward/tls/tls.key
      {{- if $listen.requireClientCertificate }}
      client_ca_file: /etc/doorward/tls/ca.crt
      {{- end }}
    {{- end }}
  {{- end }}
  {{- if include "doorward.store" . }}
  approvals: "{{ $listen.address }}:9195"
  {{- end }}
shutdown:
  grace: {{ .Values.shutdown.graceSeconds }}s
  drain: {{ .Values.shutdown.drainSeconds }}s
{{- end -}}

{{- define "doorward.namespaces" -}}
- namespaceSelector:
    matchExpressions:
      - key: kubernetes.io/metadata.name
        operator: In
        values: {{ toJson . }}
{{- end -}}
