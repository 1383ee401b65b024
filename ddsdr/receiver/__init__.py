"""Front end, acquisition, ML-MAP estimation and tracking."""
