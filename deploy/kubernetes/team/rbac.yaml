# RBAC cannot select by label. Doorward itself asks only for the Secrets with doorward.io/readable: "true".
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: doorward-secrets}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: doorward-secrets}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: doorward-secrets}
subjects:
  - {kind: ServiceAccount, name: doorward, namespace: doorward}
