"""Two gateways under mixed traffic, while a worker and the Redis primary are killed."""
