"""What all solvers share: the contract, the chain that runs them, statuses and vectors."""
