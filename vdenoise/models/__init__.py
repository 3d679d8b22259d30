"""The networks, their losses and the table that names them."""
