apiVersion: apps/v1
kind: Deployment
metadata:
  name: registry
  namespace: {{ .Release.Namespace }}
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: registry }
  template:
    metadata:
      labels: { app.kubernetes.io/name: registry }
    spec:
      securityContext: { runAsUser: 1000 }
      containers:
        - name: registry
          image: images.example.com:5000/registry:{{ .Values.tag }}
          env:
            - { name: LOOKS_LIKE_A_NUMBER, value: "1e3" }
            - { name: LOOKS_LIKE_A_SWITCH, value: "y" }
          volumeMounts:
            - { name: branding, mountPath: /branding }
      volumes:
        - { name: branding, emptyDir: {} }
