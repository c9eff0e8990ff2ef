"""The proportional hazards model for censored times."""
