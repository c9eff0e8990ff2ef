"""Any likelihood model of statsmodels."""
