# Not a resource to apply. Merge it into your installation: `istioctl install -f`, or istiod's Helm value `meshConfig`.
apiVersion: install.istio.io/v1alpha1
kind: IstioOperator
spec:
  meshConfig:
    extensionProviders:
      # For a policy with no `body`, `mcp` or `approve`.
      - name: doorward
        envoyExtAuthzGrpc:
          service: doorward.doorward.svc.cluster.local
          port: 9191
          # Istio's default is ten minutes.
          timeout: 5s
          failOpen: false
          statusOnError: "503"
      # For any other, or a chunked body on a GET or DELETE passes unseen. The proxy then waits for each body before
      # the check, which stalls streams, and uploads that send `Expect: 100-continue`.
      - name: doorward-with-body
        envoyExtAuthzGrpc:
          service: doorward.doorward.svc.cluster.local
          port: 9191
          timeout: 5s
          failOpen: false
          statusOnError: "503"
          # The policy's largest `body.max_bytes`.
          includeRequestBodyInCheck: {maxRequestBytes: 65536, allowPartialMessage: true, packAsBytes: true}
