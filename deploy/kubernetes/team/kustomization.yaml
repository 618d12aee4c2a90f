# Lets Doorward read one team's Secrets. Apply it in each namespace that the policy lists:
#   kubectl apply --namespace team-a -k deploy/kubernetes/team
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [rbac.yaml]
