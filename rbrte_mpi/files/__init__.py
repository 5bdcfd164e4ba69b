"""Opening and replacing files safely, whatever is in them."""
