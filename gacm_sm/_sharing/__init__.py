"""What leaves the process: whole files, the HTML report and the portable model."""
