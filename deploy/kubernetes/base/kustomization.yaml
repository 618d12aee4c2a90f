apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: doorward
resources:
  - namespace.yaml
  - service-account.yaml
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
  - network-policy.yaml
images:
  # Add `newName` with the place where you pushed the image.
  - name: doorward
    newTag: 0.2.0
configMapGenerator:
  - name: doorward
    files: [policy.yaml, server.yaml]
    # With a fixed name, running pods reload a new policy and keep their keys.
    options: {disableNameSuffixHash: true}
