"""The two denoisers: `default`, and `papers` for the named methods. They know no files, budgets or clusters."""
