"""`auto`: explore, let several ways to sample compete, and spend the rest on the winner."""
