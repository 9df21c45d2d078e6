"""A deck's keys are declared with these tools, which turn a text into numbers or a formula."""
