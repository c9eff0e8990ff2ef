"""From the table, response, weights and groups to checked arrays and names."""
