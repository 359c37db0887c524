"""Which branches there are, how they are joined, and which of them holds at each row."""
