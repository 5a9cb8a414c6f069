# A headless Service: its name has one address for each ready pod. It must be in their namespace.
apiVersion: v1
kind: Service
metadata:
  name: vllm-pods
spec:
  clusterIP: None
  selector:
    app: vllm # your pods' label
  ports:
    - {name: http, port: 8000}
