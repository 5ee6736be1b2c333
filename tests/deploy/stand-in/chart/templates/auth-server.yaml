{{- if .Values.authServer }}
apiVersion: v1
kind: Secret
metadata:
  name: auth-server-secret
stringData:
  NOTE: |
    A text with a line that looks like the end of a document:
    ---
  SECRET_KEY: ssssssssssssssssssssssssssssssss
  AUTH_SERVER_NGINX_MARKER_SECRET: mmmmmmmmmmmmmmmmmmmmmmmmmmmmmmmm
  STORAGE_BACKEND: mongodb-ce
  SCOPES_CONFIG_PATH: /app/scopes.yml
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: auth-server
  namespace: {{ .Release.Namespace }}
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: auth-server }
  template:
    metadata:
      labels: { app.kubernetes.io/name: auth-server }
    spec:
      containers:
        - name: auth-server
          image: images.example.com:5000/auth-server:{{ .Values.tag }}
          envFrom:
            - secretRef: { name: auth-server-secret }
          env:
            - { name: RATE_LIMITING_ENABLED, value: "true" }
            - { name: OKTA_API_TOKEN, value: unread }
{{- end }}
