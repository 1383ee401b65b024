"""SigMF and raw recordings, pilot files, scenarios and results."""
