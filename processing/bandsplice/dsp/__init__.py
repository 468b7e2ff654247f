"""Signal processing that cleaning, calibration, planning and the estimators share."""
