"""Reading what users bring: tables of any format, and the prices in them."""
