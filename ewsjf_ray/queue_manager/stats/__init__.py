"""What ended requests add up to, for status and for Prometheus."""
