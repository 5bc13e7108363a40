"""`grbnet run`: the whole chain, from the sky to notices."""
