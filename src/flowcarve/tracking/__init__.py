"""Job records: written beside the results, and delivered to MLflow by one process."""
