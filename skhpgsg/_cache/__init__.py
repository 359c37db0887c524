"""The durable store of values, and the keys that tell functions apart."""
