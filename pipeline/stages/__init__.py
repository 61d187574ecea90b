"""One thin function per DVC stage, and the runner that drives them. A stage imports only what it uses."""
