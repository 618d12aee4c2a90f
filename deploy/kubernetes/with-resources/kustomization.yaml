# Teams keep their policy in the cluster. Remove ../reviews unless the policy asks the API server about callers.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: doorward
resources: [../base]
components: [../resources, ../reviews]
