# A service with a coordinator in each pod, on loopback. Needs Kubernetes 1.29 or later, and this secret:
#   kubectl create secret generic tercet-store --from-literal=url=postgres://USER:PASSWORD@HOST/tercet
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bank-a
spec:
  replicas: 2
  selector:
    matchLabels: { app: bank-a }
  template:
    metadata:
      labels: { app: bank-a }
    spec:
      # The pause below, the drains of the service and its bus at 10 s each, and the coordinator's steps at 5 s each.
      terminationGracePeriodSeconds: 50
      # A Service named tercet would otherwise set TERCET_* variables.
      enableServiceLinks: false
      initContainers:
        # An init container that restarts is a sidecar: it starts before the service, and is stopped after it.
        - name: tercet
          restartPolicy: Always
          image: tercet:0.1.0
          args: [serve]
          env:
            - name: TERCET_STORE
              valueFrom:
                secretKeyRef: { name: tercet-store, key: url }
          # The kubelet cannot reach loopback, so the probes run inside.
          startupProbe:
            exec:
              command: [node, -e, "fetch('http://127.0.0.1:7092/readyz').then((r) => process.exit(r.ok ? 0 : 1))"]
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 90
          # Not /readyz: a restart does not mend an outage of the log.
          livenessProbe:
            exec:
              command: [node, -e, "fetch('http://127.0.0.1:7092/healthz').then((r) => process.exit(r.ok ? 0 : 1))"]
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: { cpu: 100m, memory: 200Mi }
            limits: { memory: 320Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      containers:
        # Your service, with coordinator: '127.0.0.1:7091'. On SIGTERM it closes its HTTP server, then awaits
        # tercet.stop().
        - name: bank-a
          image: bank-a:latest
          lifecycle:
            # Requests keep arriving until the pod has left its Service.
            preStop:
              exec:
                command: [sleep, '5']
