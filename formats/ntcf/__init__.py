"""NTCF, the columnar telemetry format of draft-sunnetci-ntcf-format-00."""
