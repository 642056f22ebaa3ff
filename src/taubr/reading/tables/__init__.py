"""Reading tables of correction factors. Each format has a module that gives bins, and `table_files` chooses one."""
