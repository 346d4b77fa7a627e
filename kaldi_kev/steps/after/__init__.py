"""What a step does after its jobs: it reads their logs, publishes the results and gives the account."""
