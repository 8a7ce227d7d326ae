"""One file for each method: state machines that know nothing of Ray, files or clocks."""
