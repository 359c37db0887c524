"""What every model needs: the box, the values paid for, settings, compiling."""
