"""What several commands share: campaigns, statistics, boards and pages."""
