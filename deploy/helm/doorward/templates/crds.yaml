{{- /* Not in crds/, which Helm would install whatever the policy says, and never upgrade. */ -}}
{{- if and .Values.crds.install (hasKey (fromYaml .Values.policy) "kubernetes") }}
{{- range splitList "\n---\n" (.Files.Get "definitions/doorward.io.yaml") }}
{{- /* Deleting a definition would delete every team's resources. */}}
{{- $kept := dict "metadata" (dict "annotations" (dict "helm.sh/resource-policy" "keep")) }}
---
{{ toYaml (merge (fromYaml .) $kept) }}
{{- end }}
{{- end }}
