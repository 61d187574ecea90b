"""Every kind of model behind one protocol."""
