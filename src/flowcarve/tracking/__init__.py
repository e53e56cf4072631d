"""Records of jobs, which are written beside the results and sent to MLflow by one process."""
