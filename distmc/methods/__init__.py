"""The methods that a user can ask for: state machines that know nothing of Ray, files or clocks."""
