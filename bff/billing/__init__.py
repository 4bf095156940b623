"""Everything about money: prices, the ledger, paid calls, usage and the operator's controls."""
