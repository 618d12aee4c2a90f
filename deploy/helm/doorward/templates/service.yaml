apiVersion: v1
kind: Service
metadata: {{- include "doorward.metadata" . | nindent 2 }}
spec:
  selector: {{- include "doorward.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 9191, targetPort: grpc}
    {{- if .Values.listen.http }}
    - {name: http, port: 9193, targetPort: http}
    {{- end }}
    {{- if .Values.listen.forwardAuth }}
    - {name: http-forward-auth, port: 9194, targetPort: forward-auth}
    {{- end }}
    {{- if include "doorward.store" . }}
    - {name: http-approvals, port: 9195, targetPort: approvals}
    {{- end }}
