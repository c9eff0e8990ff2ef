"""Which sets are tested. Nothing here sees the response, as the theorems require."""
