"""From rejected sets to the columns that are kept."""
