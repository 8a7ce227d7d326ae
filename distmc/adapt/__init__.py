"""The toolkit that the adaptive engines share: where to start local searches, and the search itself."""
