{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "doorward.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "doorward.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- with .Values.networkPolicy.gatewayNamespaces }}
    - from: {{- include "doorward.namespaces" . | nindent 8 }}
      ports:
        - port: 9191
        {{- if $.Values.listen.http }}
        - port: 9193
        {{- end }}
        {{- if $.Values.listen.forwardAuth }}
        - port: 9194
        {{- end }}
        {{- if include "doorward.store" $ }}
        - port: 9195
        {{- end }}
    {{- end }}
    {{- with .Values.networkPolicy.monitoringNamespaces }}
    - from: {{- include "doorward.namespaces" . | nindent 8 }}
      ports:
        - port: 9192
    {{- end }}
{{- end }}
