"""`meshkey`, the operator's tool."""
