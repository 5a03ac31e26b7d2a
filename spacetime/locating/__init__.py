"""From a problem or a case to the record and the dispersion that the inference needs."""
