"""What the report and the plots show, gathered once on the workers."""
