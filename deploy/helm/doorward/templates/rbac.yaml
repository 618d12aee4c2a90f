{{- $rules := include "doorward.clusterRules" . }}
{{- $name := include "doorward.name" . }}
{{- /* Unique across namespaces, as a cluster-wide name must be. */}}
{{- $wide := printf "%s-%s" .Release.Namespace $name }}
{{- $subject := dict "kind" "ServiceAccount" "name" (.Values.serviceAccountName | default $name) "namespace" .Release.Namespace }}
{{- if and $rules (not .Values.serviceAccountName) }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "doorward.metadata" . | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
{{- if and $rules .Values.rbac.create }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $wide }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
rules: {{- $rules | trim | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $wide }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $wide }}}
subjects: [{{ toJson $subject }}]
{{- $policy := fromYaml .Values.policy }}
{{- if hasKey $policy "kubernetes" }}
---
# Whoever may edit a namespace may edit its policy.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $wide }}-edit
  labels:
    {{- include "doorward.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [doorward.io]
    resources: [accesspolicies, mcpwebhookconfigs]
    verbs: [get, list, watch, create, update, patch, delete]
{{- end }}
{{- range $namespace, $_ := dig "kubernetes" "namespaces" dict $policy }}
---
# RBAC cannot select by label. Doorward itself asks only for the Secrets with doorward.io/readable: "true".
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $wide }}-secrets
  namespace: {{ quote $namespace }}
  labels: {{- include "doorward.labels" $ | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $wide }}-secrets
  namespace: {{ quote $namespace }}
  labels: {{- include "doorward.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $wide }}-secrets}
subjects: [{{ toJson $subject }}]
{{- end }}
{{- end }}
