# Expects a ConfigMap "dispatchd" whose dispatcher.any includes only files beside it,
# and a Secret "dispatchd" whose key "fleet" is a redis:// URL.
# Let AEM's pods flush in /allowedClients, and behind an ingress add --trusted-proxy.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dispatchd
spec:
  replicas: 3
  selector:
    matchLabels: { app: dispatchd }
  template:
    metadata:
      labels: { app: dispatchd }
    spec:
      # --drain, and 25 s for requests in flight.
      terminationGracePeriodSeconds: 35
      securityContext: { runAsNonRoot: true, fsGroup: 10001 }
      containers:
        - name: dispatchd
          image: dispatchd:latest # Push the image that you built, and name it here.
          # --drain is the time for the pod to leave the Service before it stops accepting.
          args: [serve, /etc/dispatchd/dispatcher.any, --watch, --memory, 512M, --drain, "10"]
          env:
            # The starter configuration reads these two.
            - { name: RENDER_HOST, value: aem-publish }
            - { name: RENDER_PORT, value: "4503" }
            - name: DISPATCHD_FLEET
              valueFrom:
                secretKeyRef: { name: dispatchd, key: fleet }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 8081 }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          resources:
            # The CPU limit sets the number of workers. Memory: --memory, 250 MB for each worker and 150 MB for the primary.
            limits: { cpu: "2", memory: 1280Mi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts:
            - { name: configuration, mountPath: /etc/dispatchd }
            - { name: cache, mountPath: /var/cache/dispatchd }
      volumes:
        - name: configuration
          configMap: { name: dispatchd }
        - name: cache
          emptyDir: { sizeLimit: 25Gi } # Set /maxSize below this.
---
apiVersion: v1
kind: Service
metadata:
  name: dispatchd
spec:
  selector: { app: dispatchd }
  ports:
    - { name: http, port: 80, targetPort: http }
