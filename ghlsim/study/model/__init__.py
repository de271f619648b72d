"""What a study is: its settings, cells, scenarios and expressions."""
