{{- $store := include "doorward.store" . -}}
{{- $callsCluster := not (empty (include "doorward.clusterRules" .)) -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "doorward.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "doorward.selector" . | nindent 6 }}
  strategy:
    {{- if eq $store "sqlite" }}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- end }}
  template:
    metadata:
      labels: {{- toYaml (merge (include "doorward.labels" . | fromYaml) .Values.podLabels) | nindent 8 }}
      annotations:
        {{- /* A new policy is reloaded in place, but new listeners take a restart. */}}
        checksum/server: {{ include "doorward.server" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: {{ or .Values.automountServiceAccountToken $callsCluster }}
      {{- if and $callsCluster (not .Values.serviceAccountName) }}
      serviceAccountName: {{ include "doorward.name" . }}
      {{- end }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add .Values.shutdown.graceSeconds .Values.shutdown.drainSeconds 10 }}
      {{- range $key := list "serviceAccountName" "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "doorward.selector" . | nindent 14 }}
      containers:
        - name: doorward
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/doorward/policy]
          {{- if or $store .Values.env }}
          env:
            {{- if eq $store "sqlite" }}
            - {name: DOORWARD_STORE, value: "sqlite:/var/lib/doorward/approvals.db"}
            - {name: SQLITE_TMPDIR, value: /var/lib/doorward}
            {{- else if $store }}
            - name: DOORWARD_STORE
              valueFrom:
                secretKeyRef:
                  name: {{ .Values.approvals.postgres.secret | quote }}
                  key: {{ .Values.approvals.postgres.key | quote }}
            {{- end }}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          ports:
            - {name: grpc, containerPort: 9191}
            - {name: admin, containerPort: 9192}
            {{- if .Values.listen.http }}
            - {name: http, containerPort: 9193}
            {{- end }}
            {{- if .Values.listen.forwardAuth }}
            - {name: forward-auth, containerPort: 9194}
            {{- end }}
            {{- if $store }}
            - {name: approvals, containerPort: 9195}
            {{- end }}
          readinessProbe:
            {{- /* The kubelet's gRPC probe does not speak TLS. */}}
            {{- if .Values.listen.tlsSecret }}
            httpGet: {path: /readyz, port: admin}
            {{- else }}
            grpc: {port: 9191}
            {{- end }}
            periodSeconds: 5
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 2
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: policy, mountPath: /etc/doorward/policy, readOnly: true}
            {{- range $index, $name := .Values.secrets }}
            - {name: secret-{{ $index }}, mountPath: /etc/doorward/secrets/{{ $name }}, readOnly: true}
            {{- end }}
            {{- if .Values.listen.tlsSecret }}
            - {name: tls, mountPath: /etc/doorward/tls, readOnly: true}
            {{- end }}
            {{- if eq $store "sqlite" }}
            - {name: data, mountPath: /var/lib/doorward}
            {{- end }}
      volumes:
        - name: policy
          configMap: {name: {{ include "doorward.name" . }}}
        {{- range $index, $name := .Values.secrets }}
        - name: secret-{{ $index }}
          secret: {secretName: {{ quote $name }}}
        {{- end }}
        {{- with .Values.listen.tlsSecret }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- if eq $store "sqlite" }}
        - name: data
          persistentVolumeClaim: {claimName: {{ include "doorward.name" . }}}
        {{- end }}
