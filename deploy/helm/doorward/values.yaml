image:
  # Required: where you pushed the image that deploy/Dockerfile builds.
  repository: ""
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Required: the text of the policy, as in `--set-file policy=doorward.yaml`.
# The chart sets `listen` and `shutdown`, so the policy must not.
policy: ""
# More files beside the policy, by name: a JWKS, a CA. A .yaml file would be read as policy, and is refused.
files: {}
# Names of Secrets. Each key becomes /etc/doorward/secrets/NAME/KEY.
secrets: []
# For `${NAME}` in the policy, and for OTEL_* settings.
env: []

replicas: 2
autoscaling:
  # In place of `replicas`.
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  cpuPercent: 70

listen:
  # "[::]" on an IPv6 cluster.
  address: 0.0.0.0
  # Port 9193, for Emissary's `proto: http`.
  http: false
  # Port 9194, for forward auth: `ingress_nginx`, or `generic` for Traefik and others.
  forwardAuth: ""
  # A kubernetes.io/tls Secret for the gRPC, HTTP and forward auth ports.
  tlsSecret: ""
  # Gateways must show a certificate from the `ca.crt` of that Secret.
  requireClientCertificate: false

shutdown:
  graceSeconds: 5
  drainSeconds: 20

# Used when the policy has `approvals`, whose `store` must then be ${DOORWARD_STORE}.
approvals:
  postgres:
    # A Secret with the postgres:// URL. Without it the store is SQLite, on one replica.
    secret: ""
    key: url
  sqlite:
    size: 1Gi
    storageClass: ""

networkPolicy:
  enabled: true
  # These may send checks and reach the approvals port.
  gatewayNamespaces: [emissary, envoy-gateway-system, istio-ingress, istio-system]
  # These may reach the admin port.
  monitoringNamespaces: [monitoring]

podMonitor:
  # Needs the Prometheus Operator.
  enabled: false
  labels: {}

resources:
  requests: {cpu: 250m, memory: 128Mi}
  # The CPU limit also sets the number of worker threads.
  limits: {cpu: "2", memory: 512Mi}

# These apply only to a policy with `kubernetes`, `token_review` or `subject_access_review`.
crds:
  # Turn it off if something else installs deploy/kubernetes/crds.
  install: true
rbac:
  create: true

# By default the chart makes one, if the policy calls the API server.
serviceAccountName: ""
# To fetch keys from the API server, as policies/kubernetes does. The features above get a token without it.
automountServiceAccountToken: false
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
