# One round of tuning, now. Use the image of the overlay that you deployed.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ewsjf
resources:
  - job.yaml
images:
  - {name: ewsjf-ray, newName: ewsjf-ray, newTag: 0.1.0}
