"""What the user gave, turned into F, J v, J^H v and M v on flat vectors."""
