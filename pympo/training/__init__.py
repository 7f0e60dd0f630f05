"""The one trainer, for any module: its objectives, optimisers, recipes and bonds that adapt."""
