"""All that knows Ray. Importing this package does not import Ray."""
