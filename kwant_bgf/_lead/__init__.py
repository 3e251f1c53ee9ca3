"""One half-infinite chain by any method: the ordered attempts, and the sum over sectors."""
