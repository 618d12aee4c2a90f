# Lets Doorward watch AccessPolicy and MCPWebhookConfig resources. Each team's namespace also needs ../team.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [../crds, rbac.yaml]
configMapGenerator:
  - name: doorward
    namespace: doorward
    behavior: merge
    files: [kubernetes.yaml]
patches:
  - target: {kind: Deployment}
    patch: |
      - {op: replace, path: /spec/template/spec/automountServiceAccountToken, value: true}
