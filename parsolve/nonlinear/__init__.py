"""One Newton iteration and one time scheme, for every equation that needs them."""
