"""Model bundles, their versions and aliases, and the gate that promotes them."""
