apiVersion: apps/v1
kind: Deployment
metadata:
  name: doorward
  labels: {app.kubernetes.io/name: doorward}
spec:
  # No `replicas`: the autoscaler owns the number.
  selector:
    matchLabels: {app.kubernetes.io/name: doorward}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: doorward}
    spec:
      serviceAccountName: doorward
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than `shutdown` in server.yaml.
      terminationGracePeriodSeconds: 35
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
            matchLabels: {app.kubernetes.io/name: doorward}
      containers:
        - name: doorward
          image: doorward
          args: [serve, --config, /etc/doorward/policy]
          ports:
            - {name: grpc, containerPort: 9191}
            - {name: admin, containerPort: 9192}
            - {name: http, containerPort: 9193}
          readinessProbe:
            grpc: {port: 9191}
            periodSeconds: 5
            timeoutSeconds: 2
          # Not gRPC health, which also waits for an issuer's keys: a restart would not bring them.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            # The CPU limit also sets the number of worker threads.
            limits: {cpu: "2", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # A mount with `subPath` would never see an update.
            - {name: policy, mountPath: /etc/doorward/policy, readOnly: true}
      volumes:
        - name: policy
          configMap: {name: doorward}
