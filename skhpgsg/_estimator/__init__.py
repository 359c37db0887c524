"""What the public estimators share: reading arguments, base classes, the stored form."""
