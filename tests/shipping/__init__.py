"""What is shipped: the wheel, the manifests, the dashboards and the page."""
