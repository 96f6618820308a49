"""Moving this router's links onto the key and back."""
