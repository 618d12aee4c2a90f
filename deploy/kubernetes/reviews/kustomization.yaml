# Lets the policy use `token_review` and `subject_access_review` on Doorward's own cluster.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [rbac.yaml]
patches:
  - target: {kind: Deployment}
    patch: |
      - {op: replace, path: /spec/template/spec/automountServiceAccountToken, value: true}
