"""The devices that drivers publish, the claims on them, and what they count for in the ledger."""
