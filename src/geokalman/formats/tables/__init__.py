"""Tables as people and spreadsheets write them."""
