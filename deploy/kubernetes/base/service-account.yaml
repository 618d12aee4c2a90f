# It has no rights, and the pods get no token, unless ../resources or ../reviews is added.
apiVersion: v1
kind: ServiceAccount
metadata: {name: doorward}
automountServiceAccountToken: false
