"""What runs give: tables, comparisons, histories, plots and stored results."""
