"""From any test to a learned set: the rounds, the calibration and the audit."""
