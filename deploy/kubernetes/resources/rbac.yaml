apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: doorward-resources}
rules:
  - apiGroups: [doorward.io]
    resources: [accesspolicies, mcpwebhookconfigs]
    verbs: [list, watch]
  - apiGroups: [doorward.io]
    resources: [accesspolicies/status, mcpwebhookconfigs/status]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: doorward-resources}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: doorward-resources}
subjects:
  - {kind: ServiceAccount, name: doorward, namespace: doorward}
---
# Whoever may edit a namespace may edit its policy.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: doorward-edit
  labels: {rbac.authorization.k8s.io/aggregate-to-edit: "true"}
rules:
  - apiGroups: [doorward.io]
    resources: [accesspolicies, mcpwebhookconfigs]
    verbs: [get, list, watch, create, update, patch, delete]
