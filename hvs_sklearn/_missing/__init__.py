"""Missing values in X: imputing them, and setting aside the rows in which that is not enough."""
