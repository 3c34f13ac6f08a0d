# Three coordinators on one log, which services dial as tercet:7091. It needs these secrets:
#   kubectl create secret generic tercet --from-file=store-url --from-file=tokens.yaml
#   kubectl create secret tls tercet-tls --cert=tls.crt --key=tls.key    # for the name that clients dial
apiVersion: v1
kind: ConfigMap
metadata:
  name: tercet
data:
  tercet.yaml: |
    listen: 0.0.0.0:7091
    admin: 0.0.0.0:7092
    allowedHosts: tercet
    storeFile: /run/secrets/tercet/store-url
    tokensFile: /run/secrets/tercet/tokens.yaml
    tlsCertFile: /run/secrets/tercet-tls/tls.crt
    tlsKeyFile: /run/secrets/tercet-tls/tls.key
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tercet
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: tercet }
  template:
    metadata:
      labels: { app: tercet }
    spec:
      # The pause below, and the drain's steps of up to 5 s each.
      terminationGracePeriodSeconds: 30
      # The Service would otherwise set TERCET_* variables.
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: tercet }
      containers:
        - name: tercet
          image: tercet:0.1.0
          args: [serve, --config, /etc/tercet/tercet.yaml]
          ports:
            - { name: grpc, containerPort: 7091 }
            - { name: admin, containerPort: 7092 }
          # A migration can take up to two minutes.
          startupProbe:
            httpGet: { scheme: HTTPS, port: admin, path: /readyz }
            periodSeconds: 2
            failureThreshold: 90
          readinessProbe:
            httpGet: { scheme: HTTPS, port: admin, path: /readyz }
            periodSeconds: 2
          # Not /readyz: a restart does not mend an outage of the log.
          livenessProbe:
            httpGet: { scheme: HTTPS, port: admin, path: /healthz }
            timeoutSeconds: 5
          lifecycle:
            # Leaves the Service first, so that the streams that the drain ends reconnect elsewhere.
            preStop:
              exec:
                command: [sleep, '5']
          resources:
            requests: { cpu: 250m, memory: 200Mi }
            limits: { memory: 320Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          # Whole volumes, with no subPath, so that a changed token or certificate reaches a running pod.
          volumeMounts:
            - { name: config, mountPath: /etc/tercet, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/tercet, readOnly: true }
            - { name: tls, mountPath: /run/secrets/tercet-tls, readOnly: true }
      volumes:
        - { name: config, configMap: { name: tercet } }
        - { name: secrets, secret: { secretName: tercet } }
        - { name: tls, secret: { secretName: tercet-tls } }
---
apiVersion: v1
kind: Service
metadata:
  name: tercet
spec:
  selector: { app: tercet }
  ports:
    # A mesh takes a port's protocol from its name, and would take "grpc" for plain text.
    - { name: tls-grpc, port: 7091, targetPort: grpc }
    - { name: tls-admin, port: 7092, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tercet
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tercet }
