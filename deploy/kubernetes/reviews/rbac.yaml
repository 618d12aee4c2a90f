apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: doorward-reviews}
# Remove the rule that your policy has no use for.
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: doorward-reviews}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: doorward-reviews}
subjects:
  - {kind: ServiceAccount, name: doorward, namespace: doorward}
