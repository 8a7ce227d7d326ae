"""Result records, and their Arrow form."""
