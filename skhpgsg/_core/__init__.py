"""What every model needs: the box, the values paid for, settings, probes, compiling."""
